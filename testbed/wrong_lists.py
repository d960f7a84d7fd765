"""A made-up city whose list is out of date in three entries, and a scan of its true band."""

from collections.abc import Sequence
from dataclasses import replace as changed
from pathlib import Path

from msgspec.structs import replace

from fmfix.files.station_list import Record
from fmfix.planner.scan import USUAL_BAND_HZ, scan_centres_hz
from fmfix.simulator.pair import LABEL
from fusion.site import Site
from hardware.captures.sigmf_writer import SigmfWriter
from hardware.sim.programme import usual_pi
from hardware.sim.scenario import Scenario
from hardware.sim.sources import SimulatedCapture


def with_pi_codes(listing: str) -> str:
    header, *rows = listing.splitlines()
    return "".join([f"pi,{header}\n", *(f"{usual_pi(row.partition(',')[0])},{row}\n" for row in rows)])


def three_changes(
    records: Sequence[Record], site: Site, levels_db: dict[float, float]
) -> tuple[list[Record], list[float]]:
    """What is really on the air, and the three frequencies on which the list is wrong.

    The site's strongest stations on three masts are changed. One has closed. Two have given their frequencies
    to other stations, which stand on each other's masts.
    """
    strongest = sorted(site.stations, key=lambda station: levels_db[station.frequency_hz])
    by_mast = {(s.place.lat, s.place.lon): s for s in strongest}
    chosen = sorted(by_mast.values(), key=lambda station: -levels_db[station.frequency_hz])[:3]
    closed, one, other = (
        next(r for r in records if (r.name, r.frequency_hz) == (s.name, s.frequency_hz)) for s in chosen
    )
    on_air = [r for r in records if r not in (closed, one, other)]
    for mast, old in ((one, other), (other, one)):
        name = f"New {old.frequency_hz / 1e6:g}"
        on_air.append(changed(mast, name=name, frequency_hz=old.frequency_hz, pi_codes=(usual_pi(name),)))
    return on_air, [r.frequency_hz for r in (closed, one, other)]


def write_scan(
    scene: Scenario, path: Path, dwell_s: float = 0.4, band_hz: tuple[float, float] = USUAL_BAND_HZ
) -> None:
    """One visit to each tuning of a scan, at the reference."""
    centres_hz = scan_centres_hz(*band_hz, scene.rate_hz)
    scene = replace(
        scene,
        seconds=len(centres_hz) * dwell_s,
        reference=replace(scene.reference, start_s=0.0, clock_error_s=0.0),
    )
    with SigmfWriter(path, scene.rate_hz, LABEL, force=True) as writer:
        for chunk in SimulatedCapture(scene, "reference", centres_hz, dwell_s).chunks():
            writer.write(chunk)
