// The GPS beside the mobile: which of the two leads, and the alarm.
import { $, setText } from "./text.js";

let audio = null; // a browser lets a page sound only after a touch
let lastState = null;

function beep(count) {
  navigator.userActivation?.hasBeenActive && navigator.vibrate?.(Array(2 * count - 1).fill(200));
  if (!audio || !$("sound").checked) return;
  for (let k = 0; k < count; k++) {
    const tone = new OscillatorNode(audio, { frequency: 880, type: "square" });
    tone.connect(new GainNode(audio, { gain: 0.2 })).connect(audio.destination);
    tone.start(audio.currentTime + 0.4 * k);
    tone.stop(audio.currentTime + 0.4 * k + 0.2);
  }
}

// `standIn` names what gives fmfix's own place, if it has one.
export function showGps(gps, standIn) {
  $("gps").hidden = $("sound").parentNode.hidden = !gps;
  $("gps").className = gps?.state ?? "";
  if (gps) {
    const troubled = gps.state === "lost" || gps.state === "suspect";
    const leader = gps.leader === "gps" ? "GPS leads" : gps.leader === "fm" && standIn ? standIn : "no position";
    setText($("gps-state"), troubled ? `GPS ${gps.state}: ${leader}` : `${leader}, ${gps.state}`);
    setText($("gps-reason"), `${gps.reason[0]?.toUpperCase() ?? ""}${gps.reason.slice(1)}.`);
    if (troubled && lastState && gps.state !== lastState) beep(gps.state === "suspect" ? 4 : 1);
  }
  lastState = gps?.state;
}

document.addEventListener("click", () => (audio ??= new AudioContext()));
