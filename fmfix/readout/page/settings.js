// What the user has chosen, kept in this browser. One that refuses storage forgets it with the page.
import { $ } from "./text.js";

const chosen = {};
try {
  Object.assign(chosen, JSON.parse(localStorage.getItem("fmfix")));
} catch {}

export const recalled = (name) => chosen[name];

export function remember(name, value) {
  chosen[name] = value;
  try {
    localStorage.setItem("fmfix", JSON.stringify(chosen));
  } catch {}
}

// A tick box that keeps its state. `apply` gets that now, and at each change.
export function keptBox(id, apply) {
  $(id).checked = recalled(id) ?? $(id).checked;
  $(id).onchange = () => {
    remember(id, $(id).checked);
    apply($(id).checked);
  };
  apply($(id).checked);
}
