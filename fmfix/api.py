"""The functions that programs may rely on. Import them from `fmfix`.

Bad input raises InputError at the call.
"""

from collections.abc import Iterator
from dataclasses import replace as replace_fields
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, get_args

import numpy as np
from msgspec.structs import replace

from fmfix.arguments import Capture, File, check_number, check_place, check_type, opened, track_of
from fmfix.files.osm import read_roads
from fmfix.files.scenario import driving, on_ground, read_scenario, scenario_of, site_of, town, with_rds
from fmfix.files.site import checked_site, read_site
from fmfix.files.truth import Truth, read_truth, stretches_of, true_points
from fmfix.playback.delay import NothingHeard, Tdoa, measure_delay
from fmfix.playback.recorded import Aids, Inputs, Logged, RecordedPair, judged_truth, replayed, spliced
from fmfix.readout.summary import Summary, summary_of
from fmfix.simulator.pair import capture_of, truth_of
from fusion.correlation.correlator import INTERVALS_S, SEARCHES_S, Timing
from fusion.engine import Settings
from fusion.fix import Fix, Observation, utc_of
from fusion.position.locator import Start, Tracking
from fusion.site import Site
from hardware.captures.raw import gathered
from hardware.errors import InputError
from hardware.sim.scenario import GroundName
from receiver.bandpass import Bandpass
from receiver.block import ROLES

LONGEST_SIMULATION_S = 120.0  # each second takes 10 MB


class Simulation(NamedTuple):
    """Synthetic: no part of it was recorded."""

    site: Site
    reference: Capture
    mobile: Capture
    truth: Truth


def _site(site: Site | File) -> Site:
    check_type("site", site, Site | str | PathLike, "a Site, or the path of a site file")
    return checked_site(site) if isinstance(site, Site) else read_site(Path(site))


def _truth(truth: Any) -> Truth | None:
    if truth is None or isinstance(truth, Truth):
        return truth
    if isinstance(truth, str | PathLike):
        return read_truth(str(truth))
    return Truth(None, *np.array([check_place("truth", truth)]).T)


def _inputs(site: Site, reference: Capture | File, mobile: Capture | File | None) -> Inputs:
    if mobile is not None:
        if isinstance(reference, str | PathLike):
            mobile_path = Path(mobile) if isinstance(mobile, str | PathLike) else None
            if inputs := spliced(site, Path(reference), mobile_path, lambda: opened("mobile", mobile)):
                return inputs
        return RecordedPair(site, opened("reference", reference), opened("mobile", mobile), Bandpass())
    if not isinstance(reference, str | PathLike):
        raise InputError("mobile is missing; give the mobile's recording, or a server's log as reference")
    try:
        return Logged(site, Path(reference))
    except OSError as error:
        raise InputError.of_file(error) from None


def _settings(logged: Settings, interval_s: Any, search_s: Any, track: bool, start: Any) -> Settings:
    timing = Timing(
        check_number("interval_s", interval_s, *INTERVALS_S), check_number("search_s", search_s, *SEARCHES_S)
    )
    known = logged.tracking.start if start is None else Start(*check_place("start", start))
    return Settings(
        logged.timing if timing == Timing() else timing,
        Tracking(logged.tracking.enabled and bool(track), known),
    )


def replay(
    site: Site | File,
    reference: Capture | File,
    mobile: Capture | File | None = None,
    *,
    interval_s: float = 1.0,
    search_s: float = 2.0,
    track: bool = True,
    start: tuple[float, float] | np.ndarray | None = None,
    truth: Truth | File | tuple[float, float] | np.ndarray | None = None,
    smooth: bool = False,
    gps: File | None = None,
    truth_offset_s: float = 0.0,
    roads: File | None = None,
    odometer: File | None = None,
) -> Iterator[Fix]:
    """One Fix for each epoch of two recordings, or of a log given as `reference`.

    With a mobile, `reference` may also be an archive's folder or a server's log.
    A log keeps its own `interval_s` and `search_s` unless one is changed. `start` is a known lat and lon.
    `truth` is a GPS log or a place, and gives each fix its `error_m`. With `smooth`, every fix has the
    benefit of the whole recording, so the first comes only when all has been read. `gps` is a GPS
    log to check and to learn from, and gives each fix its `gps`. `truth_offset_s` is how far the
    clock of the `truth` is ahead of the recording's. `roads` is an OpenStreetMap extract, and
    `odometer` a table of the car's speeds.
    """
    inputs = _inputs(_site(site), reference, mobile)
    settings = _settings(inputs.settings, interval_s, search_s, track, start)
    check_type("gps", gps, str | PathLike | None, "the path of a GPS log")
    check_type("roads", roads, str | PathLike | None, "the path of an OpenStreetMap extract")
    check_type("odometer", odometer, str | PathLike | None, "the path of a table of speeds")
    aids = Aids(
        gps=None if gps is None else Path(gps),
        odometer=None if odometer is None else Path(odometer),
        roads=None if roads is None else read_roads(Path(roads), inputs.site.reference),
    )
    offset_s, known = check_number("truth_offset_s", truth_offset_s, -1e9, 1e9), _truth(truth)
    known = known and judged_truth(known.later(-offset_s), "truth", inputs, settings)
    return replayed(inputs, settings, known, smooth=bool(smooth), aids=aids, truth_offset_s=offset_s)


def summarize(fixes: Any, truth: Truth | File | tuple[float, float] | np.ndarray | None = None) -> Summary:
    """The errors of a track: of a replay's fixes, or of anyone's table, rows or GPS log.

    A row has `time`, `lat` and `lon`, and perhaps `radius95_m`. `truth` is needed unless the replay had it.
    """
    known = _truth(truth)
    if known and known.times_s is not None and len(stretches := stretches_of(known.points)) > 1:
        fixes = list(track_of(fixes))
        placed = [fix for fix in fixes if fix.status == "ok" and fix.time]
        witnesses: list[Any] = [
            ((known.in_its_time(utc_of(f)), f.lat, f.lon), f.radius95_m or 0.0) for f in placed
        ]
        if not (points := true_points("truth", stretches, witnesses)):
            raise InputError("truth: leaps, and no part of it lies near the track; give a sound GPS's log")
        known = Truth.of_points(points)
    track = track_of(fixes, needs_truth=known is None)
    return summary_of(known.scored(replace_fields(fix, error_m=None)) if known else fix for fix in track)


def observables(
    site: Site | File,
    reference: Capture | File,
    mobile: Capture | File | None = None,
    *,
    interval_s: float = 1.0,
    search_s: float = 2.0,
    track: bool = True,
) -> list[Observation]:
    """One row for each epoch, mobile and station, as `replay --observables` writes them."""
    rows: list[Observation] = []
    inputs = _inputs(_site(site), reference, mobile)
    settings = _settings(inputs.settings, interval_s, search_s, track, None)
    for _ in replayed(inputs, settings, watchers=[lambda result: rows.extend(result.observations())]):
        pass
    return rows


def tdoa(
    a: Capture | File, b: Capture | File, frequency_hz: float | None = None, *, search_s: float = 2.0
) -> Tdoa:
    """The delay of one station in `b` against `a`. A capture of one channel needs no `frequency_hz`."""
    station_hz = None if frequency_hz is None else check_number("frequency_hz", frequency_hz, 1e4, 1e10)
    search_s = check_number("search_s", search_s, *SEARCHES_S)
    try:
        return measure_delay(opened("a", a), opened("b", b), station_hz, search_s)[0]
    except NothingHeard as cause:
        raise InputError(str(cause)) from None


def simulate(
    site: Site | File | None = None,
    *,
    seconds: float | None = None,
    seed: int | None = None,
    ground: GroundName | None = None,
    drive: bool = False,
    scenario: File | None = None,
) -> Simulation:
    """A synthetic pair in memory: of the built-in town, of a site's towers, or of a scenario file.

    `ground` names the mobile's surroundings, such as "houses". With `drive` it circles at 12 m/s.
    """
    check_type("seed", seed, int | np.integer | None, "a whole number")
    check_type("scenario", scenario, str | PathLike | None, "the path of a scenario file")
    if ground not in (None, *get_args(GroundName)):
        raise InputError(f"ground = {ground!r}; use one of {', '.join(get_args(GroundName))}")
    if site is not None and scenario is not None:
        raise InputError("site and scenario are both given; a scenario has its own towers, so give one")
    towers = None if site is None else _site(site).exact()
    scene = read_scenario(Path(scenario)) if scenario else town(moving=False)
    seed = scene.seed if seed is None else int(check_number("seed", seed, 0, 2**53))
    scene = scenario_of(towers, seed, echoes=ground is not None) if towers else scene
    scene = on_ground(scene, ground) if ground else scene
    seconds = check_number(
        "seconds", scene.seconds if seconds is None else seconds, 0.1, LONGEST_SIMULATION_S
    )
    scene = scene if scenario else with_rds(scene)
    scene = replace(driving(scene) if drive else scene, seed=seed, seconds=seconds)
    captures = []
    for role in ROLES:
        iq, segments = gathered(capture_of(scene, role).chunks())
        captures.append(
            Capture(iq, rate_hz=scene.rate_hz, centre_hz=segments[0].centre_hz, _segments=segments)
        )
    truth = truth_of(scene, seconds, scene.reference.clock_error_s)
    return Simulation(towers or site_of(scene), captures[0], captures[1], truth)
