// Figures as text, and text as elements. Names reach the page only as text nodes.
export const $ = (id) => document.getElementById(id);
export const fixed = (value, digits, unit = "") => (value == null ? "–" : value.toFixed(digits) + unit);

export function rough(metres) {
  if (metres == null) return "–";
  return metres < 995 ? `${+metres.toPrecision(2)} m` : `${+(metres / 1000).toPrecision(2)} km`;
}

// The last digit is worth about a tenth of the radius.
export function placeText({ lat, lon, radius95_m }) {
  const digits = Math.min(7, Math.max(2, Math.round(Math.log10(1.1e6 / radius95_m))));
  return `${lat.toFixed(digits)}, ${lon.toFixed(digits)}`;
}

export function element(tag, ...children) {
  const node = document.createElement(tag);
  node.append(...children);
  return node;
}

// A screen reader speaks a live region anew whenever it is written.
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}
