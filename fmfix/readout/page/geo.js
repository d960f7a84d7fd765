// Geometry on a sphere, which is good enough to draw. Points are {lat, lon} in degrees.
const EARTH_M = 6371000;
const RAD = Math.PI / 180;

// Web Mercator: the world is the unit square.
export function project({ lat, lon }) {
  return { x: lon / 360 + 0.5, y: 0.5 - Math.asinh(Math.tan(lat * RAD)) / (2 * Math.PI) };
}

export function unproject({ x, y }) {
  return { lat: Math.atan(Math.sinh(2 * Math.PI * (0.5 - y))) / RAD, lon: 360 * (x - 0.5) };
}

export function worldWidthM(y) {
  return (2 * Math.PI * EARTH_M) / Math.cosh(2 * Math.PI * (0.5 - y));
}

function offsetM(from, to) {
  const [a, b, turn] = [from.lat * RAD, to.lat * RAD, (to.lon - from.lon) * RAD];
  const east = Math.cos(b) * Math.sin(turn);
  const north = Math.cos(a) * Math.sin(b) - Math.sin(a) * Math.cos(b) * Math.cos(turn);
  return [EARTH_M * east, EARTH_M * north];
}

export const distanceM = (from, to) => Math.hypot(...offsetM(from, to));

function shifted(from, eastM, northM) {
  const [east, north, a] = [eastM / EARTH_M, northM / EARTH_M, from.lat * RAD];
  const up = Math.sqrt(Math.max(0, 1 - east * east - north * north));
  return {
    lat: Math.asin(up * Math.sin(a) + north * Math.cos(a)) / RAD,
    lon: from.lon + Math.atan2(east, up * Math.cos(a) - north * Math.sin(a)) / RAD,
  };
}

// Where the range to `one` less that to `other` is what was measured: `missM` more than at the fix.
export function hyperbola(fix, one, other, missM) {
  const [p, q] = [offsetM(fix, one), offsetM(fix, other)];
  const c = Math.hypot(q[0] - p[0], q[1] - p[1]) / 2;
  const a = (Math.hypot(...p) - Math.hypot(...q) + missM) / 2;
  if (c < 150 || Math.abs(a) >= c) return [];
  const b = Math.sqrt(c * c - a * a);
  const [ux, uy] = [(q[0] - p[0]) / (2 * c), (q[1] - p[1]) / (2 * c)];
  const [mx, my] = [(p[0] + q[0]) / 2, (p[1] + q[1]) / 2];
  const atFix = Math.asinh((mx * uy - my * ux) / b);
  const points = [];
  for (let k = -40; k <= 40; k++) {
    // Dense near the fix, so that it is smooth at every zoom.
    const t = atFix + 3 * (k / 40) ** 5;
    const [along, across] = [a * Math.cosh(t), b * Math.sinh(t)];
    const [east, north] = [mx + along * ux - across * uy, my + along * uy + across * ux];
    if (Math.hypot(east, north) < 500e3) points.push(shifted(fix, east, north));
  }
  return points;
}

// Clockwise from north, or null where the velocity's bound leaves it open.
export function headingDeg({ velocity_east_m_s: east, velocity_north_m_s: north, velocity95_m_s: bound }) {
  if (east == null || Math.hypot(east, north) < Math.max(0.3, 0.7 * bound)) return null;
  return Math.round(Math.atan2(east, north) / RAD + 360) % 360;
}
