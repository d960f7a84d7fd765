"""Run a scene through the engine, and score its fixes against the truth."""

from collections.abc import Generator, Iterable
from dataclasses import replace as changed
from functools import lru_cache

import numpy as np

from fmfix.files.scenario import site_of
from fmfix.files.truth import distance_m
from fmfix.playback.replaying import fixes_of
from fusion.correlation.correlator import Correlator
from fusion.correlation.reception import measure_figures
from fusion.engine import Engine, Event, Settings
from fusion.fix import Fix
from fusion.measurement import Epoch
from fusion.site import Geometry, Site
from hardware.sim.air import Air
from hardware.sim.route import Route
from hardware.sim.scenario import Scenario
from hardware.sim.sources import SimulatedCapture
from receiver.bandpass import Bandpass
from receiver.block import ROLES, Batch
from receiver.coding.rate_control import Budget, VisitCoder
from receiver.frontend import merged_batches
from receiver.schedule import DWELL_S, plan_schedule


@lru_cache(maxsize=1)
def _reference_air(scenario: Scenario) -> Air:
    return Air(scenario, "reference")


def true_time_s(scenario: Scenario, elapsed_s: float) -> float:
    lost = sum(count for at_s, count in scenario.reference.drops if at_s < elapsed_s)
    return _reference_air(scenario).true_time_s(elapsed_s * scenario.rate_hz + lost)


def velocity_error_m_s(scenario: Scenario, fix: Fix) -> float:
    if fix.velocity_east_m_s is None or fix.velocity_north_m_s is None:
        return np.nan
    true_m_s = Route(scenario.mobile).velocity_m_s(fix.elapsed_s + scenario.reference.start_s)
    return float(np.hypot(fix.velocity_east_m_s - true_m_s[0], fix.velocity_north_m_s - true_m_s[1]))


def speed_error_m_s(scenario: Scenario, fix: Fix) -> float:
    if fix.speed_m_s is None:
        return np.nan
    true_m_s = Route(scenario.mobile).velocity_m_s(fix.elapsed_s + scenario.reference.start_s)
    return abs(fix.speed_m_s - float(np.hypot(*true_m_s)))


def scored(scenario: Scenario, fix: Fix) -> Fix:
    if fix.lat is None or fix.lon is None:
        return fix
    place = Route(scenario.mobile).place(true_time_s(scenario, fix.elapsed_s))
    return changed(fix, error_m=distance_m((fix.lat, fix.lon), place))


def batches_of(
    scenario: Scenario, site: Site, settings: Settings, dwell_s: float = DWELL_S
) -> Generator[Batch, None, None]:
    centres_hz = plan_schedule(site.channels_hz, scenario.rate_hz).centres_hz
    ours, theirs = scenario.reference, scenario.mobile
    later_s = theirs.start_s + theirs.clock_error_s - ours.start_s - ours.clock_error_s
    reference, mobile = (SimulatedCapture(scenario, role, centres_hz, dwell_s) for role in ROLES)
    return merged_batches(site.channels_hz, reference, mobile, Bandpass(), settings.timing.search_s, later_s)


def epochs_of(scenario: Scenario) -> list[Epoch]:
    correlator = Correlator(site_of(scenario).channels_hz, Settings().timing)
    batches = batches_of(scenario, site_of(scenario), Settings())
    return list(correlator.epochs(batches))


def run(scenario: Scenario, settings: Settings | None = None, site: Site | None = None) -> list[Fix]:
    site, settings = site or site_of(scenario), settings or Settings()
    return [
        scored(scenario, fix)
        for fix in fixes_of(Engine(site, settings), batches_of(scenario, site, settings))
    ]


def live_and_smoothed(site: Site, events: Generator[Event, None, None]) -> tuple[list[Fix], list[Fix]]:
    engine = Engine(site, Settings(), smooth=True)
    live = list(fixes_of(engine, events))
    return live, list(engine.smoothed(live))


def coded(batches: Iterable[Batch], site: Site, kbps: float) -> Generator[Event, None, None]:
    """The same events, but with the reference as a car would get it."""
    masts = dict(zip(site.stations_hz, Geometry(site).masts.tolist(), strict=True))
    coder = VisitCoder(Budget(kbps, masts, DWELL_S), measure_figures)
    for batch in batches:
        yield from coder.push(batch) if batch[0].header.role == "reference" else [batch]
    yield from coder.flush()
