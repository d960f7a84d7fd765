// The map: a view that pans and zooms, a grid with a scale, and what stands on it.
import { headingDeg, hyperbola, project, worldWidthM } from "./geo.js";

const TILE_PX = 256;
const DEEPEST_TILES = 19;
const MOST_CURVES = 6;
const SLOP_PX = 12; // a finger that touches a screen in a moving car slips this far
const [PX_PER_DOUBLING, LINE_PX, PINCH_GAIN] = [200, 33, 3];
const wrapped = (dx) => dx - Math.round(dx);

function shape(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

export class MapView {
  centre = { x: 0.5, y: 0.5 };
  worldPx = TILE_PX;
  streets = false; // from a tile server
  curves = false; // the hyperbolas
  roads = false; // from fmfix's own extract, which another layer draws
  #taken = []; // the boxes of the markers and the labels drawn so far
  #tiles = new Map();
  #pointers = new Map();
  #gesture = "touch"; // then "pan" or "pinch", until the last finger has lifted

  constructor(svg, tileLayer, onMove) {
    Object.assign(this, { svg, tileLayer });
    svg.onwheel = (event) => {
      event.preventDefault();
      // A wheel's notch is about 100 px. A trackpad sends many small steps, and its pinch far smaller ones.
      const px = event.deltaY * (event.deltaMode ? LINE_PX : 1) * (event.ctrlKey ? PINCH_GAIN : 1);
      this.zoom(2 ** Math.max(-1, Math.min(1, -px / PX_PER_DOUBLING)), ...this.#within(event));
      onMove(false);
    };
    svg.onpointerdown = (event) => {
      svg.setPointerCapture(event.pointerId);
      this.#pointers.set(event.pointerId, event);
      this.#gesture = this.#pointers.size > 1 ? "pinch" : "touch";
    };
    svg.onpointerup = svg.onpointercancel = (event) => this.#pointers.delete(event.pointerId);
    svg.onpointermove = (event) => this.#pointers.has(event.pointerId) && this.#drag(event, onMove);
  }

  // `onMove` is told whether the view was panned.
  #drag(event, onMove) {
    const before = this.#pointers.get(event.pointerId);
    if (this.#gesture === "touch" && Math.hypot(event.x - before.x, event.y - before.y) < SLOP_PX) return;
    this.#pointers.set(event.pointerId, event);
    if (this.#gesture === "pinch") {
      const other = [...this.#pointers.values()].find((pointer) => pointer !== event);
      if (!other) return; // one finger has lifted before the other
      const apart = (pointer) => Math.hypot(pointer.x - other.x, pointer.y - other.y) + 1;
      // About the other finger, so that the map stays under both.
      this.zoom(apart(event) / apart(before), ...this.#within(other));
      return onMove(false);
    }
    this.#gesture = "pan";
    this.centre.x -= (event.x - before.x) / this.worldPx;
    this.centre.y -= (event.y - before.y) / this.worldPx;
    onMove(true);
  }

  #within(event) {
    const { left, top } = this.svg.getBoundingClientRect();
    return [event.clientX - left, event.clientY - top];
  }

  get tilesFailed() { return this.streets && [...this.#tiles.values()].some((image) => image.complete && !image.naturalWidth); }
  get widthM() { return Math.min(...this.size) / this.pxPerM; }
  get size() { return [this.svg.clientWidth, this.svg.clientHeight]; }
  get pxPerM() { return this.worldPx / worldWidthM(this.centre.y); }

  zoom(factor, x = this.size[0] / 2, y = this.size[1] / 2) {
    const worldPx = Math.min(2 ** 33, Math.max(2 ** 12, this.worldPx * factor));
    const change = 1 / this.worldPx - 1 / worldPx;
    this.centre.x += (x - this.size[0] / 2) * change;
    this.centre.y += (y - this.size[1] / 2) * change;
    this.worldPx = worldPx;
  }

  // About a place, if that is in view.
  zoomAbout(factor, place) {
    const at = place && this.#px(place);
    this.zoom(factor, ...(at?.every((px, axis) => px >= 0 && px <= this.size[axis]) ? at : []));
  }

  centreOn(place, widthM) {
    this.centre = project(place);
    if (widthM) this.zoom(Math.min(...this.size) / widthM / this.pxPerM);
  }

  fit(places, leastM = 0) {
    const points = places.map(project);
    const xs = points.map((p) => points[0].x + wrapped(p.x - points[0].x));
    const ys = points.map((p) => p.y);
    const [left, right, top, bottom] = [Math.min(...xs), Math.max(...xs), Math.min(...ys), Math.max(...ys)];
    this.centre = { x: (left + right) / 2, y: (top + bottom) / 2 };
    const least = leastM / worldWidthM(this.centre.y);
    const [width, height] = [Math.max(least, right - left), Math.max(least, bottom - top)];
    this.zoom(Math.min((this.size[0] * 0.7) / width, Math.max(this.size[1] / 2, this.size[1] - 160) / height) / this.worldPx);
  }

  #px(place) {
    const { x, y } = project(place);
    return [wrapped(x - this.centre.x) * this.worldPx + this.size[0] / 2, (y - this.centre.y) * this.worldPx + this.size[1] / 2];
  }

  #line(places, kind) {
    return shape("polyline", { class: kind, points: places.map((place) => this.#px(place).join()).join(" ") });
  }

  // A label goes on the first side of its marker that is free, or is left out, unless it is `needed`.
  #labelled(place, text, tag, attributes, needed = false) {
    const [x, y] = this.#px(place);
    const group = shape("g", { transform: `translate(${x},${y})` });
    const half = 4.2 * text.length + 2;
    const apart = (a, b) => a[0] > b[2] || b[0] > a[2] || a[1] > b[3] || b[1] > a[3];
    group.append(shape(tag, attributes), shape("title", {}, text));
    const boxAt = ([dx, dy]) => [x + dx - half, y + dy - 9, x + dx + half, y + dy + 9];
    const isFree = (box) => box[0] > 0 && box[2] < this.size[0] && this.#taken.every((other) => apart(box, other));
    const sides = [[0, 22], [0, -23], [half + 13, 0], [-half - 13, 0]];
    const side = sides.find((side) => isFree(boxAt(side))) ?? (needed && sides[0]);
    if (side) {
      this.#taken.push(boxAt(side));
      group.append(shape("text", { x: side[0], y: side[1] + 5, "text-anchor": "middle" }, text));
    }
    return group;
  }

  #grid(origin) {
    const [width, height] = this.size;
    const decade = 10 ** Math.floor(Math.log10(130 / this.pxPerM));
    const stepM = [5, 2, 1].map((k) => k * decade).find((m) => m * this.pxPerM <= 130) ?? decade;
    const step = stepM * this.pxPerM;
    const [x0, y0] = this.#px(origin);
    let d = "";
    for (let x = x0 % step; x < width; x += step) d += `M${x} 0V${height}`;
    for (let y = y0 % step; y < height; y += step) d += `M0 ${y}H${width}`;
    const label = stepM < 1000 ? `${+stepM.toPrecision(1)} m` : `${stepM / 1000} km`;
    return [
      shape("path", { class: "grid", d: this.streets || this.roads ? "" : d }),
      shape("path", { class: "scale", d: `M14 ${height - 20}v6h${step}v-6` }),
      shape("text", { id: "scale", x: 20, y: height - 20 }, label),
      shape("path", { class: "scale", d: `M${width - 22} ${height - 44}v-26m-6 8l6-8l6 8` }),
      shape("text", { id: "north", x: width - 22, y: height - 28, "text-anchor": "middle" }, "N"),
    ];
  }

  #drawTiles() {
    const level = Math.min(DEEPEST_TILES, Math.round(Math.log2(this.worldPx / TILE_PX)));
    const [count, [width, height], wanted] = [2 ** level, this.size, new Map()];
    const side = this.worldPx / count;
    const [left, top] = [this.centre.x * this.worldPx - width / 2, this.centre.y * this.worldPx - height / 2];
    for (let x = Math.floor(left / side); this.streets && x * side < left + width; x++) {
      for (let y = Math.max(0, Math.floor(top / side)); y < count && y * side < top + height; y++) {
        const src = `https://tile.openstreetmap.org/${level}/${((x % count) + count) % count}/${y}.png`;
        const image = this.#tiles.get(src) ?? Object.assign(new Image(), { src, alt: "", onerror() { this.hidden = true; } });
        Object.assign(image.style, { left: `${x * side - left}px`, top: `${y * side - top}px`, width: `${side}px` });
        wanted.set(src, image);
      }
    }
    this.#tiles = wanted;
    this.tileLayer.replaceChildren(...wanted.values());
  }

  #hyperbolae(site, fix) {
    const used = site.masts.flatMap((numbers) => numbers.map((k) => ({ ...site.stations[k], ...fix.stations[k] })).find((s) => s.used) ?? []);
    used.sort((a, b) => a.sigma_ns - b.sigma_ns);
    const pairs = used.flatMap((one, k) => used.slice(0, k).map((other) => [one, other])).slice(0, MOST_CURVES);
    return pairs.map(([a, b]) => this.#line(hyperbola(fix, a.place, b.place, a.residual_m - b.residual_m), "hyperbola"));
  }

  #mobile({ good, trail, stale, gps, lead }) {
    const group = shape("g", { class: stale ? "mobile stale" : "mobile" });
    const { semi_major_m, semi_minor_m, bearing_deg } = good.ellipse;
    const transform = `translate(${this.#px(good)}) rotate(${bearing_deg})`;
    const heading = stale ? null : headingDeg(good);
    const arrow = { class: "marker heading", d: "M0-13L9 9L0 4L-9 9Z", transform: `rotate(${heading})` };
    const marker = heading == null ? ["circle", { class: "marker", r: 8 }] : ["path", arrow];
    const name = gps ? `${good.mobile}, by ${good.coasting_s ? "its wheels" : "FM"}` : good.mobile;
    group.classList.toggle("second", lead !== good);
    group.append(
      this.#line(trail, "trail"),
      shape("ellipse", { class: "ellipse", rx: semi_minor_m * this.pxPerM, ry: semi_major_m * this.pxPerM, transform }),
      this.#labelled(good, name + (stale ? " (stale)" : ""), ...marker, lead === good),
    );
    return group;
  }

  // A GPS that does not lead is a cross, with a line to it, since it may lie far out of view.
  #gps({ gps, good, lead }) {
    if (lead === gps) return [this.#labelled(gps, "GPS", "circle", { class: "gps", r: 9 }, true)];
    const cross = this.#labelled(gps, "suspect GPS", "path", { class: "false-gps", d: "M-8-8L8 8M-8 8L8-8" }, true);
    return good ? [this.#line([good, gps], "false-line"), cross] : [cross];
  }

  // A cloud of equally likely places, until there is a place and an ellipse.
  #transmitter(found) {
    if (found.lat == null) return found.region.map(([lat, lon]) => this.#px({ lat, lon })).map(([cx, cy]) => shape("circle", { class: "maybe", cx, cy, r: 11 }));
    const { semi_major_m, semi_minor_m, bearing_deg } = found.ellipse;
    const transform = `translate(${this.#px(found)}) rotate(${bearing_deg})`;
    return [
      shape("ellipse", { class: "maybe", rx: semi_minor_m * this.pxPerM, ry: semi_major_m * this.pxPerM, transform }),
      this.#labelled(found, found.name, "path", { class: "found", d: "M0-9L9 0L0 9L-9 0Z" }),
    ];
  }

  draw(site, mobiles, chosen) {
    this.#drawTiles();
    const [grid, ...scale] = this.#grid(site.reference ?? { lat: 0, lon: 0 });
    const placed = mobiles.filter((mobile) => mobile.good);
    const homes = site.reference ? [site.reference] : [];
    const places = [...homes, ...site.masts.map(([k]) => site.stations[k].place), ...placed.map((mobile) => mobile.good)];
    this.#taken = [[0, 0, 360, 60], [0, this.size[1] - 36, 150, this.size[1]]]; // the buttons and the scale
    this.#taken.push(...places.map((place) => this.#px(place)).map(([x, y]) => [x - 10, y - 11, x + 10, y + 10]));
    const gpsMarkers = mobiles.filter((mobile) => mobile.gps?.lat != null).flatMap((mobile) => this.#gps(mobile));
    const markers = [...placed.map((mobile) => this.#mobile(mobile)), ...gpsMarkers];
    const references = homes.map((home) => this.#labelled(home, "reference", "rect", { class: "reference", x: -6, y: -6, width: 12, height: 12 }));
    const towers = site.masts.map((numbers) => {
      const { place, name } = site.stations[numbers[0]];
      const kind = numbers.some((k) => !chosen?.silent && chosen?.latest.stations[k]?.used) ? "tower" : "tower unused";
      return this.#labelled(place, numbers.length > 1 ? `${name} +${numbers.length - 1}` : name, "path", { class: kind, d: "M0-11L10 8H-10Z" });
    });
    this.svg.replaceChildren(
      grid,
      ...(this.curves && chosen?.good?.hdop && !chosen.stale ? this.#hyperbolae(site, { ...chosen.good, ...chosen.good.fm }) : []),
      ...(chosen?.latest.transmitters ?? []).flatMap((found) => this.#transmitter(found)),
      ...towers,
      ...references,
      ...markers,
      ...scale,
    );
  }
}
