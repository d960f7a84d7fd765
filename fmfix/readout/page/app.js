// Ask the server for news, and show it.
import { findLines, findPlaces } from "./finds.js";
import { headingDeg } from "./geo.js";
import { showGps } from "./gps.js";
import { MapView } from "./map.js";
import { StreetLayer } from "./streets.js";
import { showReceivers, showStations } from "./tables.js";
import { $, element, fixed, placeText, rough, setText } from "./text.js";

const POLL_MS = 300;

let state = null;
let framed = false; // the opening view has been chosen
let heardMs = 0;
let connected = false;
let mode = "everything"; // or "follow", "hunt" or "free"
let trails = new Map();

const map = new MapView($("map"), $("tiles"), (panned) => setMode(panned || mode !== "follow" ? "free" : mode));
const streets = new StreetLayer($("roads"), () => render());

// `lead` is the place to go by: the GPS's, or the last FM fix, or none where neither is trusted.
function mobilesNow() {
  return state.mobiles.map((mobile) => {
    const sinceS = state.ended ? 0 : (performance.now() - heardMs) / 1000;
    const longestS = state.ended ? Infinity : 2 * state.interval_s + 1;
    const silent = !connected || mobile.silent_s + sinceS > longestS;
    const stale = silent || mobile.latest.status !== "ok";
    const gps = silent ? null : mobile.latest.gps;
    const lead = gps?.leader === "gps" ? gps : gps && !gps.leader ? null : mobile.good;
    return { ...mobile, ageS: mobile.age_s + sinceS, silent, stale, gps, lead, trail: trails.get(mobile.latest.mobile) };
  });
}

const chosenOf = (mobiles) => mobiles.find((mobile) => mobile.latest.mobile === $("choice").value) ?? mobiles[0];
const chosenNow = () => state && chosenOf(mobilesNow());

function showFigures({ good, lead, ageS, stale }) {
  $("position").textContent = lead ? placeText(lead) : "–";
  $("position").classList.toggle("stale", stale && lead != null && lead === good);
  $("promise").textContent = good && !good.checked
    ? "This fix is unchecked: one faulty mast could have moved it far beyond the blue ellipse."
    : "You are where they cross, within the blue ellipse 19 times in 20.";
  const now = stale ? null : good;
  const coasting = now?.coasting_s ? `coasting for ${now.coasting_s.toFixed(0)} s` : null;
  setText($("road"), [now?.road?.name, coasting].filter(Boolean).join(", "));
  const speed = now?.speed_m_s;
  const speedDigits = now?.speed95_m_s > 2 ? 0 : 1;
  const figures = {
    "Radius, 95 %": rough(lead?.radius95_m),
    Speed: fixed(speed, speedDigits, now?.speed95_m_s == null ? " m/s" : ` ±${now.speed95_m_s.toFixed(speedDigits)} m/s`),
    Heading: fixed(now && headingDeg(now), 0, "°"),
    Age: fixed(good && !state.ended ? ageS : null, 0, " s"),
    HDOP: fixed(now?.hdop, 1),
    ...(lead === good ? {} : { "FM radius": rough(now?.radius95_m) }),
    ...(good?.error_m == null ? {} : { "True error": rough(good.error_m) }),
  };
  $("figures").replaceChildren(...Object.entries(figures).map(([name, text]) => element("div", element("dt", name), element("dd", text))));
}

function stateWord(chosen) {
  if (!connected) return "stopped";
  if (state.ended) return "replay ended";
  if (!chosen?.good) return "no fix";
  if (chosen.stale) return "stale";
  return state.replay ? "replay" : "live";
}

function showPanel(chosen) {
  const word = stateWord(chosen);
  setText($("state"), word);
  $("state").className = `badge ${word.split(" ")[0]}`;
  $("simulated").hidden = !state.simulated;
  $("unchecked").hidden = chosen?.good?.checked ?? true;
  const odometer = chosen?.latest.odometer?.reason && `the car's speed is left out: ${chosen.latest.odometer.reason}`;
  const reason = chosen ? chosen.latest.reason ?? odometer ?? "" : "waiting for the first samples";
  setText($("reason"), connected ? reason : "fmfix has stopped, or cannot be reached; trying again");
  showFigures(chosen ?? {});
  showGps(chosen?.gps, !chosen?.stale && (chosen?.good?.coasting_s ? "wheels lead" : "FM leads"));
  const { stations = [], receivers = [] } = chosen?.silent ? {} : chosen?.latest ?? {};
  $("finds").replaceChildren(...findLines(chosen?.latest.transmitters ?? [], chosen?.good));
  showStations(state, stations, render);
  showReceivers(receivers);
}

function render() {
  if (!state) return;
  const mobiles = mobilesNow();
  const chosen = chosenOf(mobiles);
  const { site } = state;
  showPanel(chosen);
  if (!site) return; // a mobile that has not reached its server yet
  $("hunt").hidden = !site.finds?.length;
  if (chosen?.lead && !framed) {
    framed = true;
    if (site.finds?.length) return setMode("hunt");
    if (state.phone || state.roads || chosen.gps) return follow();
  }
  if (mode === "follow" && chosen?.lead) map.centreOn(chosen.lead);
  if (mode === "hunt" && chosen?.lead) map.fit([chosen.lead, ...findPlaces(chosen.latest.transmitters ?? [])], 1000);
  if (mode === "everything") map.fit([site.reference, ...site.stations.map((s) => s.place), ...mobiles.flatMap((m) => m.lead ?? [])]);
  map.roads = state.roads;
  $("credit").hidden = !map.streets && !(state.roads && !state.made_up_roads);
  streets.draw(map, state.roads && !map.streets);
  map.draw({ ...site, masts: state.masts }, mobiles, chosen);
}

function setMode(next) {
  mode = next;
  for (const id of ["follow", "hunt", "everything"]) $(id).setAttribute("aria-pressed", mode === id);
  render();
}

function take(news) {
  if (state && news.run !== state.run) {
    // Another run, perhaps of another site: ask again from the start, and look at it afresh.
    [state, trails, framed] = [null, new Map(), false];
    streets.forget();
    return setMode("everything");
  }
  [state, heardMs] = [news, performance.now()];
  const names = news.mobiles.map((mobile) => mobile.latest.mobile);
  trails = new Map(news.mobiles.map(({ trail }, k) => {
    const points = trail.map(([lat, lon]) => ({ lat, lon }));
    return [names[k], [...(trails.get(names[k]) ?? []), ...points].slice(-news.longest_trail)];
  }));
  if (JSON.stringify(names) !== JSON.stringify([...$("choice").options].map((option) => option.value))) {
    const before = $("choice").value;
    $("choice").replaceChildren(...names.map((name) => new Option(name, name, false, name === before)));
    $("choice").hidden = names.length < 2;
  }
  document.title = $("title").textContent = news.title;
}

async function poll() {
  try {
    const answer = await fetch(`page/state?after=${state?.serial ?? 0}`, { signal: AbortSignal.timeout(3000) });
    take(await answer.json());
    connected = true;
  } catch {
    connected = false;
  }
  setTimeout(poll, connected ? POLL_MS : 1000);
  render();
}

function follow() {
  const chosen = chosenNow();
  if (chosen?.lead) map.centreOn(chosen.lead, Math.min(Math.max(400, 8 * (chosen.good ?? chosen.lead).radius95_m), 5000));
  setMode("follow");
}

$("follow").onclick = follow;
$("hunt").onclick = () => setMode("hunt");
$("everything").onclick = () => setMode("everything");
for (const [id, factor] of [["closer", 2], ["further", 0.5]]) {
  $(id).onclick = () => {
    map.zoomAbout(factor, chosenNow()?.lead);
    setMode(mode === "follow" ? mode : "free");
  };
}
$("streets").onchange = () => {
  map.streets = $("streets").checked;
  render();
};
const night = matchMedia("(prefers-color-scheme: dark)");
$("dark").onchange = () => document.documentElement.classList.toggle("dark", $("dark").checked);
night.onchange = () => {
  $("dark").checked = night.matches;
  $("dark").onchange();
};
night.onchange();
$("choice").onchange = window.onresize = render;
poll();
