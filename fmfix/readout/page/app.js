// Ask the server for news, and show it. Names reach the page only as textContent.
import { findLines } from "./finds.js";
import { headingDeg } from "./geo.js";
import { MapView } from "./map.js";

const POLL_MS = 300;
const TRAIL = 3600;
const $ = (id) => document.getElementById(id);
const fixed = (value, digits, unit = "") => (value == null ? "–" : value.toFixed(digits) + unit);

const rough = (metres) => (metres == null ? "–" : `${+metres.toPrecision(2)} m`);
// The last digit is worth about a tenth of the radius.
function placeText({ lat, lon, radius95_m }) {
  const digits = Math.min(7, Math.max(2, Math.round(Math.log10(1.1e6 / radius95_m))));
  return `${lat.toFixed(digits)}, ${lon.toFixed(digits)}`;
}

let state = null;
let framed = false;
let heardMs = 0;
let connected = false;
let mode = "everything";
let trails = new Map();
const unfolded = new Set();

const map = new MapView($("map"), $("tiles"), (panned) => setMode(panned || mode === "everything" ? "free" : mode));

function element(tag, ...children) {
  const node = document.createElement(tag);
  node.append(...children);
  return node;
}

function row(name, trouble, ...figures) {
  return element("tr", element("td", name, element("small", trouble ?? "")), ...figures.map((text) => element("td", text)));
}

function mobilesNow() {
  return state.mobiles.map((mobile) => {
    const ageS = mobile.age_s + (performance.now() - heardMs) / 1000;
    const stale = !connected || mobile.latest.status !== "ok" || ageS > 2 * state.interval_s + 1;
    return { ...mobile, ageS, stale, trail: trails.get(mobile.latest.mobile) };
  });
}

const chosenOf = (mobiles) => mobiles.find((mobile) => mobile.latest.mobile === $("choice").value) ?? mobiles[0];

function showFigures({ good, ageS, stale }) {
  $("position").textContent = good ? placeText(good) : "–";
  $("position").classList.toggle("stale", stale && good != null);
  $("promise").textContent = good && !good.checked
    ? "This fix is unchecked: one faulty mast could have moved it far beyond the blue ellipse."
    : "You are where they cross, within the blue ellipse 19 times in 20.";
  // A server of an earlier release states only the velocity.
  const speed = good?.speed_m_s ?? (good?.velocity_east_m_s == null ? null : Math.hypot(good.velocity_east_m_s, good.velocity_north_m_s));
  const speedDigits = (good?.speed95_m_s ?? good?.velocity95_m_s) > 2 ? 0 : 1;
  const figures = {
    "Radius, 95 %": rough(good?.radius95_m),
    Speed: fixed(speed, speedDigits, good?.speed95_m_s == null ? " m/s" : ` ±${good.speed95_m_s.toFixed(speedDigits)} m/s`),
    Heading: fixed(good && headingDeg(good), 0, "°"),
    Age: fixed(good ? ageS : null, 0, " s"),
    HDOP: fixed(good?.hdop, 1),
    ...(good?.error_m == null ? {} : { "True error": rough(good.error_m) }),
  };
  $("figures").replaceChildren(...Object.entries(figures).map(([name, text]) => element("div", element("dt", name), element("dd", text))));
}

function mean(reports, field) {
  const known = reports.map((s) => s[field]).filter((value) => value != null);
  return known.length ? known.reduce((a, b) => a + b) / known.length : null;
}

function bars(snrDb) {
  const node = element("span", ...[6, 14, 22, 30].map((least) => Object.assign(element("i"), { className: snrDb >= least ? "lit" : "" })));
  return Object.assign(node, { className: "bars", title: fixed(snrDb, 0, " dB over the noise") });
}

function stationRow(name, trouble, reports) {
  const [snrDb, residualM] = [mean(reports, "snr_db"), mean(reports, "residual_m")];
  const mhz = reports.length === 1 ? `${+(reports[0].frequency_hz / 1e6).toFixed(2)}` : "";
  const residual = fixed(residualM == null ? null : residualM + 0, mean(reports, "sigma_ns") > 10 ? 0 : 1).replace(/^-0$/, "0");
  return row(name, trouble, mhz, bars(snrDb), fixed(mean(reports, "sir_db"), 0), residual, fixed(mean(reports, "echo_spread_m"), 0));
}

// A mast with several stations is one row, which a click unfolds.
function mastRows(numbers, stations) {
  const reports = numbers.map((k) => ({ ...stations[k], ...state.site.stations[k] }));
  const rows = reports.map((s) => stationRow(s.name, s.reason, [s]));
  if (rows.length === 1) return rows;
  const [used, open] = [reports.filter((s) => s.used), unfolded.has(numbers[0])];
  const trouble = used.length < rows.length ? `${used.length} of ${rows.length} used` : "";
  const head = stationRow(`${open ? "▾" : "▸"} ${reports[0].name} +${rows.length - 1}`, trouble, used.length ? used : reports);
  head.className = "mast";
  head.onpointerdown = () => {
    if (!unfolded.delete(numbers[0])) unfolded.add(numbers[0]);
    render();
  };
  return open ? [head, ...rows] : [head];
}

function showPanel(chosen) {
  const word = !connected ? "reconnecting" : !chosen?.good ? "no fix" : chosen.stale ? "stale" : "live";
  $("state").textContent = word;
  $("state").classList.toggle("live", word === "live");
  $("unchecked").hidden = chosen?.good?.checked ?? true;
  $("reason").textContent = chosen ? chosen.latest.reason ?? "" : "waiting for the first samples";
  showFigures(chosen ?? {});
  const { stations = [], receivers = [], transmitters = [] } = chosen?.latest ?? {};
  $("finds").replaceChildren(...findLines(transmitters, placeText, rough));
  $("stations").replaceChildren(...state.masts.flatMap((numbers) => mastRows(numbers, stations)));
  $("receivers").replaceChildren(...receivers.map((r) => row(r.name, r.link === "ok" ? "" : r.link, fixed(r.crystal_ppm, 1), `${r.lost_samples}`)));
}

function render() {
  if (!state) return;
  const mobiles = mobilesNow();
  const chosen = chosenOf(mobiles);
  const { site } = state;
  if (!site) return showPanel(chosen); // a mobile that has not reached its server yet
  if ((state.phone || site.finds?.length) && chosen?.good && !framed) return follow();
  if (mode === "follow" && chosen?.good) map.centreOn(chosen.good);
  if (mode === "everything") map.fit([site.reference, ...site.stations.map((s) => s.place), ...mobiles.flatMap((m) => m.good ?? [])]);
  map.draw({ ...site, masts: state.masts }, mobiles, chosen);
  showPanel(chosen);
}

function setMode(next) {
  mode = next;
  for (const id of ["follow", "everything"]) $(id).setAttribute("aria-pressed", mode === id);
  render();
}

function take(news) {
  if (state && news.run !== state.run) {
    state = null; // another server: ask again from the start
    trails = new Map();
    return;
  }
  [state, heardMs] = [news, performance.now()];
  const names = news.mobiles.map((mobile) => mobile.latest.mobile);
  trails = new Map(news.mobiles.map(({ trail }, k) => {
    const points = trail.map(([lat, lon]) => ({ lat, lon }));
    return [names[k], [...(trails.get(names[k]) ?? []), ...points].slice(-TRAIL)];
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
  const good = state && chosenOf(mobilesNow())?.good;
  if (good) map.centreOn(good, Math.min(Math.max(state.site?.finds?.length ? 3500 : 400, 8 * good.radius95_m), 5000));
  framed = true;
  setMode("follow");
}

$("follow").onclick = follow;
$("everything").onclick = () => setMode("everything");
for (const [id, factor] of [["closer", 2], ["further", 0.5]]) {
  $(id).onclick = () => {
    map.zoom(factor);
    setMode(mode === "follow" ? mode : "free");
  };
}
$("streets").onchange = () => {
  map.streets = $("streets").checked;
  $("credit").hidden = !map.streets;
  render();
};
$("choice").onchange = window.onresize = render;
poll();
