// The panel. Its place and its figures all come from one source, which it names.
import { findLines } from "./finds.js";
import { headingDeg } from "./geo.js";
import { showGps } from "./gps.js";
import { showReceivers, showStations } from "./tables.js";
import { $, element, fixed, placeText, rough, setText } from "./text.js";

function fmFigures({ good, ageS, stale }, ended) {
  const now = stale ? null : good;
  const digits = now?.speed95_m_s > 2 ? 0 : 1;
  return {
    "Radius, 95 %": rough(good?.radius95_m),
    Speed: fixed(now?.speed_m_s, digits, now?.speed95_m_s == null ? " m/s" : ` ±${now.speed95_m_s.toFixed(digits)} m/s`),
    Heading: fixed(now && headingDeg(now), 0, "°"),
    Age: fixed(good && !ended ? ageS : null, 0, " s"),
    HDOP: fixed(now?.hdop, 1),
    ...(good?.error_m == null ? {} : { "True error": rough(good.error_m) }),
  };
}

const gpsFigures = (gps) => ({
  "Radius, 95 %": rough(gps.radius95_m),
  Speed: fixed(gps.speed_m_s, 1, " m/s"),
  Heading: fixed(gps.course_deg, 0, "°"),
});

function sourceText({ byGps, lead, vouched }) {
  if (!lead) return "";
  if (byGps) return vouched ? "From the GPS, checked by FM" : "From the GPS, unchecked";
  if (lead.coasting_s) return `From the wheels, coasting for ${lead.coasting_s.toFixed(0)} s`;
  return lead.road ? "From FM and the road map" : "From FM";
}

function showPlace(chosen, ended) {
  const { lead, byGps, stale, latest } = chosen;
  setText($("position"), lead ? placeText(lead) : "–");
  $("position").classList.toggle("stale", Boolean(lead && (byGps ? chosen.silent : stale)));
  $("copy").hidden = !lead;
  setText($("source"), sourceText(chosen));
  setText($("road"), (lead && !stale && chosen.good.road?.name) || "");
  const figures = byGps ? gpsFigures(chosen.silent ? { radius95_m: lead.radius95_m } : lead) : fmFigures(lead ? chosen : { stale: true }, ended);
  $("figures").replaceChildren(...Object.entries(figures).map(([name, text]) => element("div", element("dt", name), element("dd", text))));
  $("unchecked").hidden = !lead || (byGps ? chosen.vouched : lead.checked);
  setText($("promise"), latest?.status === "ok" && !latest.checked && !latest.coasting_s
    ? "The FM fix is unchecked: one faulty mast could have moved it far beyond the blue ellipse."
    : "You are within the blue ellipse 19 times in 20.");
}

function stateWord(state, chosen, connected) {
  if (!connected) return "stopped";
  if (state.ended) return "replay ended";
  if (!chosen?.lead) return "no fix";
  if (chosen.byGps ? chosen.silent : chosen.stale) return "stale";
  return state.replay ? "replay" : "live";
}

function reasonText(chosen) {
  if (!chosen) return "waiting for the first samples";
  const { reason, odometer, link } = chosen.latest;
  const lack = reason && !chosen.vouched && (chosen.byGps ? `no FM fix: ${reason}` : reason);
  return [lack, odometer?.reason && `the car's speed is left out: ${odometer.reason}`, link?.warning].filter(Boolean).join(". ");
}

export function showPanel(state, chosen, connected, onChange) {
  const word = stateWord(state, chosen, connected);
  setText($("state"), word);
  $("state").className = `badge ${word.split(" ")[0]}`;
  $("simulated").hidden = !state.simulated;
  setText($("reason"), connected ? reasonText(chosen) : "fmfix has stopped, or cannot be reached; trying again");
  showPlace(chosen ?? {}, state.ended);
  showGps(chosen, state.run, !chosen?.stale && (chosen?.good?.coasting_s ? "wheels lead" : "FM leads"));
  const { stations = [], receivers = [], link } = chosen?.silent ? {} : chosen?.latest ?? {};
  setText($("data"), link ? `Data: ${link.server}, ${link.rate} rate, ${link.kbps} kbit/s, ${link.used_mb.toFixed(1)} MB so far` : "");
  $("finds").replaceChildren(...findLines(chosen?.latest.transmitters ?? [], chosen?.good));
  showStations(state, stations, onChange);
  showReceivers(receivers);
}

// The clipboard's own interface needs HTTPS, which a car's network lacks.
$("copy").onclick = () => {
  getSelection().selectAllChildren($("position"));
  setText($("copy"), document.execCommand("copy") ? "Copied" : "Selected");
  setTimeout(() => setText($("copy"), "Copy"), 2000);
};
