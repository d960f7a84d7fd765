// The roads of fmfix's own extract, on a canvas under the map. They come from fmfix, and from no other server.
import { project, unproject, worldWidthM } from "./geo.js";

const WIDTHS_M = [14, 10, 7, 4]; // motorways, main roads, streets and service roads
const UNITS = 2 ** 26; // of the world's width, for paths whose numbers a canvas keeps in single precision
const AHEAD = 2; // times the view is fetched, so that panning seldom waits
const RETRY_MS = 2000;

export class StreetLayer {
  #held = null; // the streets about one place
  #asking = false;

  constructor(canvas, onLoad) {
    Object.assign(this, { canvas, onLoad });
  }

  forget() {
    this.#held = null;
  }

  async #fetch(centre, reach) {
    this.#asking = true;
    const { lat, lon } = unproject(centre);
    try {
      const answer = await fetch(`page/streets?lat=${lat}&lon=${lon}&reach_m=${Math.ceil(reach * worldWidthM(centre.y))}`);
      const { lines, labels } = await answer.json();
      const local = (lat, lon) => {
        const { x, y } = project({ lat, lon });
        return [UNITS * (x - centre.x - Math.round(x - centre.x)), UNITS * (y - centre.y)];
      };
      const paths = lines.map((pieces) => {
        const path = new Path2D();
        for (const [lat0, lon0, lat1, lon1] of pieces) {
          path.moveTo(...local(lat0, lon0));
          path.lineTo(...local(lat1, lon1));
        }
        return path;
      });
      this.#held = { centre, reach, paths, labels: labels.map((label) => ({ ...label, at: local(label.lat, label.lon) })) };
      this.#asking = false;
      this.onLoad();
    } catch {
      setTimeout(() => (this.#asking = false), RETRY_MS);
    }
  }

  // `view` is the map's. Without `wanted`, the canvas is only cleared.
  draw(view, wanted) {
    const [width, height] = view.size;
    const [pen, held, reach] = [this.canvas.getContext("2d"), this.#held, Math.max(width, height) / 2 / view.worldPx];
    const [across, down] = view.size.map((px) => Math.round(px * devicePixelRatio));
    if (this.canvas.width !== across || this.canvas.height !== down) Object.assign(this.canvas, { width: across, height: down });
    pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    pen.clearRect(0, 0, width, height);
    if (!wanted) return;
    const moved = held && Math.max(Math.abs(view.centre.x - held.centre.x), Math.abs(view.centre.y - held.centre.y));
    const fits = held && moved + reach < held.reach && reach * AHEAD * 2 > held.reach;
    if (!fits && !this.#asking) this.#fetch({ ...view.centre }, AHEAD * reach);
    if (!held) return;

    const style = getComputedStyle(this.canvas);
    const scale = view.worldPx / UNITS;
    const origin = [(held.centre.x - view.centre.x) * view.worldPx + width / 2, (held.centre.y - view.centre.y) * view.worldPx + height / 2];
    pen.save();
    pen.transform(scale, 0, 0, scale, ...origin);
    pen.lineCap = "round";
    for (let k = held.paths.length - 1; k >= 0; k--) {
      pen.strokeStyle = style.getPropertyValue(k < 2 ? "--main-road" : "--street");
      pen.lineWidth = Math.max(WIDTHS_M[k] / 7, WIDTHS_M[k] * view.pxPerM) / scale;
      pen.stroke(held.paths[k]);
    }
    pen.restore();
    if (view.pxPerM > 0.15) this.#label(pen, style, held.labels, ([x, y]) => [origin[0] + scale * x, origin[1] + scale * y], view.size);
  }

  #label(pen, style, labels, toPx, [width, height]) {
    const taken = [];
    Object.assign(pen, { font: "12px system-ui, sans-serif", textAlign: "center", textBaseline: "middle", lineWidth: 3, lineJoin: "round" });
    Object.assign(pen, { fillStyle: style.getPropertyValue("--soft"), strokeStyle: style.getPropertyValue("--paper") });
    for (const { name, at, bearing_deg } of labels) {
      const [[x, y], half] = [toPx(at), 3.3 * name.length];
      if (x < 0 || x > width || y < 0 || y > height) continue;
      if (taken.some((other) => Math.hypot(x - other.x, y - other.y) < (other.name === name ? 260 : half + other.half))) continue;
      taken.push({ x, y, half, name });
      pen.save();
      pen.translate(x, y);
      pen.rotate(((bearing_deg - 90) * Math.PI) / 180);
      pen.strokeText(name, 0, 0);
      pen.fillText(name, 0, 0);
      pen.restore();
    }
    this.canvas.setAttribute("aria-label", `Streets: ${[...new Set(taken.map(({ name }) => name))].join(", ")}`);
  }
}
