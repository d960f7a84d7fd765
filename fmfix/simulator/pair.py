"""A scenario as two sources or two recordings, and its truth."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from fmfix.files.scenario import site_of
from fmfix.files.site import site_text
from fmfix.files.truth import Truth
from fmfix.files.writing import draft_of
from fmfix.readout.formats import csv_line
from fmfix.readout.tracks import GPX_OPENING
from fusion.channel import RADIO_SPEED_M_S
from fusion.fix import iso_time
from hardware.captures.sigmf_writer import SigmfWriter, sigmf_paths
from hardware.sim.route import Route, ecef_m
from hardware.sim.scenario import Scenario
from hardware.sim.sources import SimulatedCapture
from receiver.block import ROLES
from receiver.schedule import DWELL_S, plan_schedule

TRUTH_STEP_S = 0.1  # a straight line over this is good to 5 mm in a hard turn
TRUE_RANGES = "true-ranges.csv"
TRUE_COLUMNS = ("time", "elapsed_s", "station", "frequency_hz", "range_difference_m", "doppler_hz", "version")
LABEL = "SYNTHETIC: simulated by fmfix, not a field recording"


def capture_of(scenario: Scenario, role: str, dwell_s: float = DWELL_S) -> SimulatedCapture:
    schedule = plan_schedule(site_of(scenario).channels_hz, scenario.rate_hz)
    return SimulatedCapture(scenario, role, schedule.centres_hz, dwell_s)


def truth_of(scenario: Scenario, seconds: float, clock_error_s: float = 0.0) -> Truth:
    """`clock_error_s` is that of the host which dates the fixes."""
    route = Route(scenario.mobile)
    end_s = seconds + max(scenario.mobile.start_s, scenario.reference.start_s) + 2 * TRUTH_STEP_S
    times_s = np.arange(0, end_s, TRUTH_STEP_S)
    lats, lons = route.places(times_s)
    return Truth(scenario.start_unix_s + clock_error_s + times_s, lats, np.unwrap(lons, period=360))


def _truth_gpx(truth: Truth) -> str:
    rows = zip(np.asarray(truth.times_s).tolist(), truth.lats, (truth.lons + 180) % 360 - 180, strict=True)
    points = "".join(
        f'<trkpt lat="{lat:.9f}" lon="{lon:.9f}"><time>{iso_time(at_s)}</time></trkpt>\n'
        for at_s, lat, lon in rows
    )
    return f"{GPX_OPENING}<trk><name>{LABEL}</name><trkseg>\n{points}</trkseg></trk>\n</gpx>\n"


def _true_ranges_text(scenario: Scenario, truth: Truth) -> str:
    """What a perfect pair would measure: from where the towers truly stand, with no clock, bias or echo."""
    times_s, route = np.arange(len(truth.lats)) * TRUTH_STEP_S, Route(scenario.mobile)
    names = {channel.frequency_hz: channel.name for channel in site_of(scenario).channels}
    stations = [s for s in scenario.station if round(s.frequency_mhz * 1e6) in names and s.listed]
    frequencies_hz = [float(round(s.frequency_mhz * 1e6)) for s in stations]
    towers_m = np.array([ecef_m(s.lat, s.lon, s.height_m) for s in stations])
    ranges_m = np.array([np.linalg.norm(route.ecef_m(at_s) - towers_m, axis=1) for at_s in times_s])
    differences_m = ranges_m - np.linalg.norm(Route(scenario.reference).ecef_m(0.0) - towers_m, axis=1)
    shifts_hz = -np.gradient(ranges_m, TRUTH_STEP_S, axis=0) * frequencies_hz / RADIO_SPEED_M_S
    lines = [csv_line(TRUE_COLUMNS)]
    for at_s, utc_s, *rows in zip(times_s, np.asarray(truth.times_s), differences_m, shifts_hz, strict=True):
        moment = iso_time(utc_s), round(at_s - scenario.reference.start_s, 4)
        for frequency_hz, difference_m, shift_hz in zip(
            frequencies_hz, *np.round(rows, 3).tolist(), strict=True
        ):
            lines.append(csv_line([*moment, names[frequency_hz], frequency_hz, difference_m, shift_hz, 1]))
    return "".join(lines)


def write_pair(
    scenario: Scenario,
    folder: Path,
    texts: Mapping[str, str] | None = None,
    progress: Callable[[float], None] = lambda share: None,
) -> None:
    """All its files or none. `texts` adds files by name, or replaces the usual ones."""
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    truth = truth_of(scenario, scenario.seconds, scenario.reference.clock_error_s)
    usual = {"site.toml": site_text(site_of(scenario), LABEL), "truth.gpx": _truth_gpx(truth)}
    usual[TRUE_RANGES] = _true_ranges_text(scenario, truth)
    try:
        with ExitStack() as stack:
            for name, text in (usual | dict(texts or {})).items():
                stack.enter_context(draft_of(folder / name)).write_text(text, "utf-8")
            for done, role in enumerate(ROLES):
                meta, data = (stack.enter_context(draft_of(path)) for path in sigmf_paths(folder / role))
                with SigmfWriter((meta, data), scenario.rate_hz, LABEL, force=True, role=role) as writer:
                    for chunk in capture_of(scenario, role).chunks():
                        writer.write(chunk)
                        progress((done + writer.count / scenario.rate_hz / scenario.seconds) / 2)
    except BaseException:
        for path in made:
            path.rmdir()
        raise
