// The tables of stations and receivers.
import { $, element, fixed, setText } from "./text.js";

const unfolded = new Set(); // masts, by the name of their first station
const mastRowsByName = new Map();

function row(name, trouble, ...figures) {
  return element("tr", element("td", name, element("small", trouble ?? "")), ...figures.map((text) => element("td", text)));
}

function mean(reports, field) {
  const known = reports.map((s) => s[field]).filter((value) => value != null);
  return known.length ? known.reduce((a, b) => a + b) / known.length : null;
}

function bars(snrDb) {
  const steps = [6, 14, 22, 30].map((least) => Object.assign(element("i"), { className: snrDb >= least ? "lit" : "" }));
  return Object.assign(element("span", ...steps), { className: "bars", title: fixed(snrDb, 0, " dB over the noise") });
}

function figuresOf(reports) {
  const mhz = reports.length === 1 ? `${+(reports[0].frequency_hz / 1e6).toFixed(2)}` : "";
  const residual = fixed(mean(reports, "residual_m"), mean(reports, "sigma_ns") > 10 ? 0 : 1).replace(/^-0$/, "0");
  return [mhz, bars(mean(reports, "snr_db")), fixed(mean(reports, "sir_db"), 0), residual, fixed(mean(reports, "echo_spread_m"), 0)];
}

// A mast's row is kept from one update to the next, or its button would lose a click and the keyboard's focus.
function mastRow(reports, onToggle) {
  const { name } = reports[0];
  if (!mastRowsByName.has(name)) {
    const button = element("button");
    button.onclick = () => {
      if (!unfolded.delete(name)) unfolded.add(name);
      onToggle();
    };
    mastRowsByName.set(name, Object.assign(row(button, "", "", "", "", "", ""), { className: "mast" }));
  }
  const head = mastRowsByName.get(name);
  const used = reports.filter((s) => s.used);
  const [button, trouble] = head.cells[0].children;
  setText(button, `${unfolded.has(name) ? "▾" : "▸"} ${name} +${reports.length - 1}`);
  button.setAttribute("aria-expanded", unfolded.has(name));
  setText(trouble, used.length < reports.length ? `${used.length} of ${reports.length} used` : "");
  const figures = figuresOf(used.length ? used : reports);
  figures.slice(1).forEach((figure, k) => head.cells[k + 2].replaceChildren(figure));
  return head;
}

function mastRows(reports, onToggle) {
  const rows = reports.map((s) => row(s.name, s.reason, ...figuresOf([s])));
  if (rows.length === 1) return rows;
  return [mastRow(reports, onToggle), ...(unfolded.has(reports[0].name) ? rows : [])];
}

// As replaceChildren, but a row that stays is never taken out.
function replaceRows(body, rows) {
  for (const old of [...body.children]) if (!rows.includes(old)) old.remove();
  rows.forEach((next, k) => body.children[k] !== next && body.insertBefore(next, body.children[k] ?? null));
}

export function showStations({ site, masts }, stations, onToggle) {
  const byMast = masts.map((numbers) => numbers.map((k) => ({ ...stations[k], ...site.stations[k] })));
  replaceRows($("stations"), byMast.flatMap((reports) => mastRows(reports, onToggle)));
  const used = byMast.flat().filter((s) => s.used).length;
  const usedMasts = byMast.filter((reports) => reports.some((s) => s.used)).length;
  setText($("total"), site ? `${used} of ${site.stations.length} stations used, on ${usedMasts} of ${masts.length} masts` : "");
}

export function showReceivers(receivers) {
  const rows = receivers.map((r) => row(r.name, r.link === "ok" ? "" : r.link, fixed(r.crystal_ppm, 1), `${r.lost_samples}`));
  $("receivers").replaceChildren(...rows);
}
