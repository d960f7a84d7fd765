// The transmitters that the site seeks, in the panel.
export function findLines(transmitters, placeText, rough) {
  return transmitters.map((t) => {
    const node = document.createElement("p");
    const title = Object.assign(document.createElement("b"), { textContent: `${t.name}, ${+(t.frequency_hz / 1e6).toFixed(2)} MHz` });
    const bearing = t.bearing_deg == null ? "" : `, towards ${t.bearing_deg.toFixed(0)}°`;
    const text = t.lat == null ? `No place yet: ${t.reason}.` : `${placeText(t)} ±${rough(t.radius95_m)}${bearing}`;
    node.append(title, document.createElement("br"), text + (t.gps_log ? " (with the GPS log)" : ""));
    return node;
  });
}
