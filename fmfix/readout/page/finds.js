// The transmitters that the site seeks, in the panel.
import { distanceM } from "./geo.js";
import { element, placeText, rough } from "./text.js";

function whereText(found, fix) {
  if (found.lat == null) {
    const dots = found.region.length ? " Each purple dot is a place where it may be; they close in as you drive." : "";
    return `No place yet: ${found.reason}.${dots}`;
  }
  const distance = fix ? `, ${rough(distanceM(fix, found))} away` : "";
  const bearing = found.bearing_deg == null ? "" : `, towards ${found.bearing_deg.toFixed(0)}°`;
  return `${placeText(found)} ±${rough(found.radius95_m)}${distance}${bearing}`;
}

export function findLines(transmitters, fix) {
  return transmitters.map((found) => {
    const title = element("b", `${found.name}, ${+(found.frequency_hz / 1e6).toFixed(2)} MHz`);
    return element("p", title, element("br"), whereText(found, fix) + (found.gps_log ? " (with the GPS log)" : ""));
  });
}

// The places that the view of a hunt should hold.
export function findPlaces(transmitters) {
  return transmitters.flatMap((found) => (found.lat == null ? found.region.map(([lat, lon]) => ({ lat, lon })) : [found]));
}
