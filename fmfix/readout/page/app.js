// Ask the server for news, and show it.
import { findPlaces } from "./finds.js";
import { MapView } from "./map.js";
import { showPanel } from "./panel.js";
import { keptBox, recalled, remember } from "./settings.js";
import { StreetLayer } from "./streets.js";
import { $ } from "./text.js";

const POLL_MS = 300;
const VOUCHED_S = 8; // a thin stream checks the GPS only every few seconds

let state = null;
let framed = false; // the view has been given a width about the mobile
let heardMs = 0;
let connected = false;
let mode = recalled("mode") ?? "follow"; // or "everything", "hunt" or "free"
let trails = new Map();

const map = new MapView($("map"), $("tiles"), (panned) => setMode(panned || mode !== "follow" ? "free" : mode));
const streets = new StreetLayer($("roads"), () => render());

// `lead` is the place to go by: the GPS's, or the last FM fix, or none where neither is trusted.
function mobilesNow() {
  return state.mobiles.map((mobile) => {
    const sinceS = state.ended ? 0 : (performance.now() - heardMs) / 1000;
    const silentS = mobile.silent_s + sinceS;
    const verdict = mobile.latest.gps;
    const byGps = verdict?.leader === "gps";
    const silent = !connected || (!state.ended && silentS > 2 * state.interval_s + (byGps ? 2 : 1));
    const vouched = byGps && !silent && (verdict.state === "agrees" || (verdict.state === "unchecked" && mobile.unchecked_s < VOUCHED_S));
    const stale = silent || !(mobile.latest.status === "ok" || vouched);
    const lead = byGps ? verdict : verdict && !verdict.leader ? null : mobile.good;
    const trail = trails.get(mobile.latest.mobile);
    return { ...mobile, ageS: mobile.age_s + sinceS, silentS, silent, stale: stale || !mobile.good, gps: silent ? null : verdict, byGps, vouched, lead, trail };
  });
}

const chosenOf = (mobiles) => mobiles.find((mobile) => mobile.latest.mobile === $("choice").value) ?? mobiles[0];
const chosenNow = () => state && chosenOf(mobilesNow());

function render() {
  for (const id of ["follow", "hunt", "everything"]) $(id).setAttribute("aria-pressed", mode === id);
  if (!state) return;
  const mobiles = mobilesNow();
  const chosen = chosenOf(mobiles);
  const { site } = state;
  showPanel(state, chosen, connected, render);
  const lead = chosen?.lead;
  if (!site && !lead) return; // a mobile that has not reached its server yet
  $("hunt").hidden = !site?.finds?.length;
  if (lead && !framed) {
    framed = true;
    if (site?.finds?.length && mode === "follow") return setMode("hunt");
    map.centreOn(lead, recalled("widthM") ?? Math.min(Math.max(400, 8 * (chosen.good ?? lead).radius95_m), 5000));
  }
  if (mode === "follow" && lead) map.centreOn(lead);
  if (mode === "hunt" && lead) map.fit([lead, ...findPlaces(chosen.latest.transmitters ?? [])], 1000);
  if (site && (mode === "everything" || (mode !== "free" && !framed))) {
    map.fit([site.reference, ...site.stations.map((s) => s.place), ...mobiles.flatMap((m) => m.lead ?? [])]);
  }
  map.roads = state.roads;
  $("credit").hidden = !map.streets && !(state.roads && !state.made_up_roads);
  $("no-tiles").hidden = !map.tilesFailed;
  streets.draw(map, state.roads && (!map.streets || map.tilesFailed));
  map.draw({ reference: null, stations: [], ...site, masts: state.masts }, mobiles, chosen);
}

function setMode(next) {
  if (next === "follow" && mode === "follow" && framed) remember("widthM", map.widthM);
  if (next === "follow" || next === "everything") remember("mode", next);
  mode = next;
  render();
}

function take(news) {
  if (state && news.run !== state.run) {
    // Another run, perhaps of another site: ask again from the start, and look at it afresh.
    [state, trails, framed, mode] = [null, new Map(), false, recalled("mode") ?? "follow"];
    return streets.forget();
  }
  [state, heardMs] = [news, performance.now()];
  const names = news.mobiles.map((mobile) => mobile.latest.mobile);
  trails = new Map(news.mobiles.map(({ trail }, k) => {
    const points = trail.map(([lat, lon]) => ({ lat, lon }));
    return [names[k], [...(trails.get(names[k]) ?? []), ...points].slice(-news.longest_trail)];
  }));
  if (JSON.stringify(names) !== JSON.stringify([...$("choice").options].map((option) => option.value))) {
    const before = $("choice").value || recalled("mobile");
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

$("follow").onclick = () => {
  const lead = chosenNow()?.lead;
  if (lead && mode !== "follow") map.centreOn(lead, recalled("widthM") ?? Math.min(Math.max(400, 8 * lead.radius95_m), 5000));
  setMode("follow");
};
$("hunt").onclick = () => setMode("hunt");
$("everything").onclick = () => setMode("everything");
for (const [id, factor] of [["closer", 2], ["further", 0.5]]) {
  $(id).onclick = () => {
    map.zoomAbout(factor, chosenNow()?.lead);
    setMode(mode === "follow" ? mode : "free");
  };
}
for (const id of ["streets", "curves"]) {
  keptBox(id, (checked) => {
    map[id] = checked;
    render();
  });
}
const night = matchMedia("(prefers-color-scheme: dark)");
const darken = (dark) => document.documentElement.classList.toggle("dark", ($("dark").checked = dark));
$("dark").checked = night.matches;
keptBox("dark", darken);
night.onchange = () => {
  remember("dark", undefined); // at dusk the device knows better than yesterday's choice
  darken(night.matches);
};
$("choice").onchange = () => {
  remember("mobile", $("choice").value);
  render();
};
new ResizeObserver(render).observe($("map").parentNode);
poll();
