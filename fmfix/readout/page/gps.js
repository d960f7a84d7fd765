// The GPS beside the mobile: which of the two leads, and the alarm.
// An alarm stands until a verdict ends it, also while no news comes. It sounds until it is acknowledged.
import { keptBox, recalled, remember } from "./settings.js";
import { $, setText } from "./text.js";

const TONES = { suspect: { count: 4, everyMs: 4000 }, lost: { count: 1, everyMs: 10000 } };

let audio = null; // a browser lets a page sound only after a touch
let hasGps = false;
let alarm = null; // its state, and a key by which it is acknowledged
let sounded = { key: null, atMs: 0 };
let wakeLock = null;

const canSound = () => audio?.state === "running";

function beep(count) {
  if (navigator.userActivation?.hasBeenActive) navigator.vibrate?.(Array(2 * count - 1).fill(200));
  for (let k = 0; k < count; k++) {
    const tone = new OscillatorNode(audio, { frequency: 880, type: "square" });
    tone.connect(new GainNode(audio, { gain: 0.2 })).connect(audio.destination);
    tone.start(audio.currentTime + 0.4 * k);
    tone.stop(audio.currentTime + 0.4 * k + 0.2);
  }
}

function sound() {
  const stands = alarm != null && recalled("acknowledged") !== alarm.key;
  $("acknowledge").hidden = !stands;
  $("gps").classList.toggle("ringing", stands);
  $("arm").hidden = !hasGps || !$("sound").checked || canSound();
  if (!stands || !$("sound").checked || !canSound()) return;
  const { count, everyMs } = TONES[alarm.state];
  if (sounded.key === alarm.key && performance.now() - sounded.atMs < everyMs) return;
  sounded = { key: alarm.key, atMs: performance.now() };
  beep(count);
}

// `standIn` names what gives fmfix's own place, if it has one.
export function showGps(mobile, run, standIn) {
  const verdict = mobile?.latest.gps;
  if (!verdict && alarm) return sound(); // fmfix has started again, and has not judged the GPS yet
  hasGps = verdict != null;
  alarm = TONES[verdict?.state] ? { state: verdict.state, key: `${run} ${mobile.latest.mobile} ${mobile.alarms}` } : null;
  $("gps").hidden = $("sound").parentNode.hidden = !hasGps;
  if (hasGps) {
    const state = mobile.vouched ? "agrees" : mobile.silent && !alarm ? "unchecked" : verdict.state;
    const leader = verdict.leader === "gps" ? "GPS leads" : verdict.leader === "fm" && standIn ? standIn : "no position";
    const reason = `${verdict.reason[0]?.toUpperCase() ?? ""}${verdict.reason.slice(1)}.`;
    $("gps").className = state;
    if (mobile.silent) {
      setText($("gps-state"), alarm ? `GPS ${state}` : "No news of the GPS");
      setText($("gps-reason"), `${alarm ? reason : ""} fmfix has said nothing for ${mobile.silentS.toFixed(0)} s.`);
    } else {
      setText($("gps-state"), alarm ? `GPS ${state}: ${leader}` : `${leader}, ${state}`);
      if (state === verdict.state) setText($("gps-reason"), reason);
    }
  }
  sound();
}

async function keepAwake() {
  if (document.hidden || (wakeLock && !wakeLock.released)) return;
  wakeLock = await navigator.wakeLock?.request("screen").catch(() => null);
  $("sleepy").hidden = wakeLock != null;
}

function wake() {
  audio?.resume().then(sound);
  keepAwake();
}

document.addEventListener("click", () => {
  audio ??= Object.assign(new AudioContext(), { onstatechange: sound });
  wake();
});
document.addEventListener("visibilitychange", () => document.hidden || wake());
$("acknowledge").onclick = () => {
  remember("acknowledged", alarm.key);
  sound();
};
keptBox("sound", sound);
keepAwake();
