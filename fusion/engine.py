"""Blocks in, fixes out. The engine reads no clock, so the same input gives the same fixes."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

import numpy as np

from fusion.correlation.correlator import Correlator
from fusion.correlation.pairing import SILENT_S, Timing
from fusion.fix import Ellipse, Fix, ReceiverReport, iso_time
from fusion.observables import Observation, observations
from fusion.observation import DelaySpectrum, Epoch
from fusion.position.locator import Outcome, Tracking
from fusion.position.solver import radius95_m
from fusion.site import LEAST_MASTS, Geometry, Site
from fusion.smoother import Smoother
from fusion.stages import Stages
from fusion.survey.hunt import Heard, Hunt
from fusion.survey.log_clock import Way
from receiver.block import Batch, Role

DEFAULT_MOBILE = "mobile"
Watcher = Callable[[Epoch, Callable[[], list[DelaySpectrum]]], None]


@dataclass(frozen=True, slots=True)
class Settings:
    timing: Timing = field(default_factory=Timing)
    tracking: Tracking = field(default_factory=Tracking)


@dataclass(frozen=True, slots=True)
class Tick:
    """The server's word that time has passed, and who is connected. Silence cannot be seen in blocks."""

    monotonic_s: float  # the clock of the blocks' times: UTC at the start, and never stepped
    utc_s: float
    reference: str | None  # "" if all is well, its trouble if not, None if it is not connected
    mobiles: dict[str, str | None]  # likewise; one that is not listed is forgotten


class Engine:
    def __init__(
        self,
        site: Site,
        settings: Settings,
        watch: Watcher | None = None,
        *,
        observe: Callable[[list[Observation]], None] | None = None,
        smooth: bool = False,
        way: Way | None = None,
    ) -> None:
        """`smooth` keeps what `smoothed` needs. `way` is a GPS log of the mobile, to find transmitters."""
        self._geometry, self.settings, self._watch, self._observe = Geometry(site), settings, watch, observe
        self.smooth, self._way, self._hunt = smooth, way, Hunt(self._geometry, way)
        self._kept: list[tuple[Smoother | None, bool, list[Heard]]] = []  # by fix; true if it has a track
        self._correlator = Correlator(site.channels_hz, settings.timing)
        self._stages: dict[str, Stages] = {}
        self._tick: Tick | None = None
        self._first_tick_s = 0.0  # of the reference's first sample, on the ticks' clock
        self._zero_s = 0.0  # elapsed_s at sample zero of the reference's present run
        self._reference_heard_s = -math.inf
        self._reported_s = -math.inf

    def skew_s(self, mobile: str) -> float | None:
        """How much later this mobile stamps a moment than the reference does, once known."""
        pairing = self._correlator.pairings.get(mobile)
        return float(pairing.skew_s) if pairing and (pairing.lock or pairing.skew_s) else None

    def feed(self, event: Batch | Tick) -> list[Fix]:
        if isinstance(event, Tick):
            return self._pass_time(event)
        fixes, header = [], event[0].header
        now_s = self._tick.monotonic_s if self._tick else 0.0
        if header.role == "reference":
            if self._correlator.restarts(event):
                fixes = self.finish()
                previous, began_s = self._correlator.reference, header.index / header.rate_hz
                if previous is None:
                    self._first_tick_s = now_s - began_s
                else:
                    self._zero_s = max(self._zero_s + previous.end_s, now_s - self._first_tick_s) - began_s
                self.restart_tracks()
            self._reference_heard_s = now_s
        return fixes + [self._fix(epoch) for epoch in self._correlator.feed(event)]

    def finish(self) -> list[Fix]:
        """The fixes of whatever is still open."""
        return [self._fix(epoch) for epoch in self._correlator.finish()]

    def restart_tracks(self) -> None:
        """The next fixes owe nothing to the earlier ones."""
        for stages in self._stages.values():
            stages.restart()

    def forget_mobiles(self) -> None:
        """Acquire every mobile afresh."""
        for name in list(self._correlator.mobiles):
            self._correlator.forget(name)
        self._stages.clear()

    def _pass_time(self, tick: Tick) -> list[Fix]:
        if self._tick is None:
            self._reported_s = tick.monotonic_s
        self._tick, correlator = tick, self._correlator
        for name in (correlator.mobiles.keys() | self._stages.keys()) - tick.mobiles.keys():
            correlator.forget(name)
            self._stages.pop(name, None)
        fixes = []
        all_gone = tick.reference is None and set(tick.mobiles.values()) <= {None}
        if correlator.running and (all_gone or tick.monotonic_s - self._reference_heard_s > SILENT_S):
            fixes = self.finish()
        if tick.monotonic_s - self._reported_s < self.settings.timing.interval_s:
            return fixes
        self._reported_s = tick.monotonic_s
        elapsed_s = round(tick.monotonic_s - self._first_tick_s, 3) if correlator.reference else 0.0
        for name in tick.mobiles or [DEFAULT_MOBILE]:
            if name not in correlator.pairings:
                receivers = self._receivers(
                    name, mobile_heard=tick.mobiles.get(name) == "" and not correlator.running
                )
                fixes.append(
                    Fix(
                        status="no_fix",
                        reason=_waiting(receivers),
                        mobile=name,
                        time=iso_time(tick.utc_s),
                        elapsed_s=elapsed_s,
                        receivers=receivers,
                        transmitters=self._hunt.reports(None, None),
                    )
                )
                self._kept += [(None, False, [])] * self.smooth
        return fixes

    def _receivers(
        self, mobile: str, mobile_heard: bool, reference_heard: bool = False
    ) -> tuple[ReceiverReport, ...]:
        tick, stages = self._tick, self._stages.get(mobile)
        crystals_ppm = stages.crystals_ppm if stages else None

        def report(role: Role, name: str, heard: bool, trouble: str | None) -> ReceiverReport:
            stream = self._correlator.mobiles.get(name) if role == "mobile" else self._correlator.reference
            return ReceiverReport(
                role=role,
                name=stream.latest.receiver if stream else name,
                link="ok" if heard else "not connected" if trouble is None else trouble or "no samples",
                crystal_ppm=round(crystals_ppm[role == "mobile"], 1) if crystals_ppm else None,
                lost_samples=stream.latest.lost if stream else 0,
            )

        return (
            report(
                "reference",
                "reference",
                reference_heard or self._correlator.running,
                tick.reference if tick else "",
            ),
            report("mobile", mobile, mobile_heard, tick.mobiles.get(mobile) if tick else ""),
        )

    def _fix(self, epoch: Epoch) -> Fix:
        if epoch.mobile not in self._stages:
            self._stages[epoch.mobile] = Stages(self._geometry, self.settings.tracking, self.smooth)
        stages, known = self._stages[epoch.mobile], self._hunt.known_part(epoch)
        try:
            outcome = stages.locate(known)
        except np.linalg.LinAlgError:
            stages.restart()
            outcome = Outcome(epoch.to_s, "the measurements contradict each other; starting a new track")
        receivers = self._receivers(epoch.mobile, epoch.mobile_heard, reference_heard=True)
        zero_time_s = epoch.zero_time_s
        if zero_time_s is not None and self._tick:
            zero_time_s += round(self._tick.utc_s - self._tick.monotonic_s, 2)
        if self._watch:
            self._watch(replace(known, zero_time_s=zero_time_s), lambda: stages.delay_spectra(outcome.at_s))
        reason = outcome.reason if epoch.mobile_heard or not self._tick else _waiting(receivers)
        utc_s = None if zero_time_s is None else zero_time_s + outcome.at_s
        heard = self._hunt.listen(epoch, outcome)
        self._hunt.add(epoch.mobile, heard, outcome, utc_s)
        fix = Fix(
            mobile=epoch.mobile,
            time=iso_time(utc_s),
            elapsed_s=round(self._zero_s + outcome.at_s, 4),
            receivers=receivers,
            transmitters=self._hunt.reports(heard, outcome.point_m),
            **self._position(replace(outcome, reason=reason)),
        )
        if self._observe:
            self._observe(observations(self._geometry, fix, stages.measured(outcome), outcome.clock))
        if self.smooth:
            self._kept.append((stages.smoother, outcome.smoothable, heard))
        return fix

    def smoothed(self, fixes: Iterable[Fix]) -> Iterator[Fix]:
        """All the fixes that this engine gives, each made again in the light of the others."""
        fixes, hunt = list(fixes), Hunt(self._geometry, self._way)
        again = {smoother: smoother.outcomes() for smoother, _, _ in self._kept if smoother}
        points_m = []
        for k, (smoother, smoothable, heard) in enumerate(self._kept[: len(fixes)]):
            outcome = Outcome(0.0)
            if smoother and smoothable:
                outcome, fix = next(again[smoother]), fixes[k]
                kept = {name: getattr(fix, name) for name in ("mobile", "time", "elapsed_s", "receivers")}
                fixes[k] = Fix(**kept, **self._position(outcome))
                utc_s = datetime.fromisoformat(fix.time).timestamp() if fix.time else None
                hunt.add(fix.mobile, heard, outcome, utc_s)
            points_m.append(outcome.point_m)
        for fix, point_m, (_, _, heard) in zip(fixes, points_m, self._kept, strict=False):
            yield replace(fix, transmitters=hunt.reports(heard, point_m))

    def _position(self, outcome: Outcome) -> dict[str, Any]:
        if outcome.point_m is None:
            return {"status": "no_fix", "reason": outcome.reason or None, "stations": outcome.stations}
        ground = self._geometry.ground
        lat, lon = ground.lat_lon(outcome.point_m)
        turn = ground.to_local_axes(lon)
        velocity = (
            [None, None] if outcome.velocity_m_s is None else (turn @ outcome.velocity_m_s).round(3).tolist()
        )
        return {
            "status": "ok",
            "stations": outcome.stations,
            "lat": round(lat, 9),
            "lon": round(lon, 9),
            "height_m": ground.height_m,
            "radius95_m": round(radius95_m(outcome.covariance_m2), 3),
            "velocity_east_m_s": velocity[0],
            "velocity_north_m_s": velocity[1],
            "velocity95_m_s": None if outcome.velocity_m_s is None else round(outcome.velocity95_m_s, 3),
            "ellipse": Ellipse.of((turn @ outcome.covariance_m2 @ turn.T).tolist()),
            "hdop": round(outcome.hdop, 2),
            "checked": outcome.masts > LEAST_MASTS,
        }


def _waiting(receivers: tuple[ReceiverReport, ...]) -> str:
    missing = [
        f"the {r.role}" + (f' "{r.name}"' if r.name != r.role else "") + f" ({r.link})"
        for r in receivers
        if r.link != "ok"
    ]
    return "waiting for " + (" and ".join(missing) or "the first samples")
