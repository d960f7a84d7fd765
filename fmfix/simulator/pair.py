"""A scenario as two sources or two recordings, and its truth."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from fmfix.files.scenario import site_of
from fmfix.files.site import site_text
from fmfix.files.truth import Truth
from fmfix.files.writing import draft_of
from fmfix.readout.tracks import GPX_OPENING
from fusion.fix import iso_time
from hardware.captures.sigmf_writer import SigmfWriter, sigmf_paths
from hardware.sim.route import Route
from hardware.sim.scenario import Scenario
from hardware.sim.sources import SimulatedCapture
from receiver.block import ROLES
from receiver.schedule import DWELL_S, plan_schedule

TRUTH_STEP_S = 0.1  # a straight line over this is good to 5 mm in a hard turn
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
