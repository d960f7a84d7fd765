"""Turn one mobile's observations into readings in metres, by the estimator that each signal calls for.

Where one ray dominates, a reading is the cross-spectrum's slope and the carrier. Among echoes it is
the shift at which the run fits the station's pooled profile, and the Doppler of the first path.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from fusion.observation import (
    ChannelMeasurement,
    Delay,
    DelaySpectrum,
    Echoes,
    FirstPath,
    Motion,
    Observable,
    PredictedRange,
)
from fusion.ranging.capon import DELAYS_M, ChannelFit, basis_of, find_edge
from fusion.ranging.delay_profile import PowerDelayProfile
from fusion.ranging.doppler import Doppler
from fusion.ranging.first_path import Member, mast_first_path, misfits_m
from fusion.ranging.line_of_sight import carrier_motion, sloped_delay
from fusion.ranging.surroundings import Surroundings
from fusion.site import RADIO_SPEED_M_S

# From simulated outings. A match errs by more than its likelihood says, since the profile is estimated too:
MATCH_DOUBT = 2.0  # by this factor on the variance,
MATCH_SPREADS, THIN_SPREADS = (
    0.06,
    0.5,
)  # and by these shares of the spread, always and while the pool is empty.
AIM_SPREADS = 0.06  # aiming this much before the first path holds the later ones down better
RESIDUAL_SNAPSHOTS = 4.0  # snapshots over which a late echo's error begins to average away


class Ranger:
    def __init__(self, stations_hz: Sequence[float]) -> None:
        self._around, self._doppler = Surroundings(stations_hz), Doppler()
        self._profiles: dict[int, PowerDelayProfile | None] = {}  # None where one ray dominates
        self._waiting: list[tuple[ChannelMeasurement, ChannelFit | None]] = []
        self._firsts_m: dict[int, float] = {}

    def forget(self, station: int) -> None:
        self._profiles.pop(station, None)
        self._firsts_m.pop(station, None)

    def read(self, measurements: Sequence[ChannelMeasurement]) -> list[Observable]:
        """Readings of up to a second. Tell `pool` where the track has put them."""
        speeds_m_s = self._around.add(measurements)
        longest = {o.station: o for o in sorted(measurements, key=lambda o: o.windows)}
        anew = {station for station, o in longest.items() if self._choose(o)}
        covariances = {s: p.covariance(self._spread_m(s)) for s in longest if (p := self._profiles[s])}
        observables, self._waiting = [], []
        for o, speed_m_s in zip(measurements, speeds_m_s, strict=True):
            fading, run, motion = self._around.fading[o.station], None, None
            if profile := self._profiles[o.station]:
                run = ChannelFit(o.snapshots, _slope_m(o))
                delay, motion = self._match(o, run, profile, covariances[o.station], speed_m_s)
            else:
                delay = sloped_delay(o, longest[o.station], fading, self._around.echo_m2(o.station))
                motion = carrier_motion(o, fading)
            where = o.station, o.at_s, o.snapshots.span_s, o.clock, o.tuning
            observables.append(
                Observable(*where, delay, motion, run is not None, o.station in anew, speed_m_s)
            )
            anew.discard(o.station)
            self._waiting.append((o, run))
        return observables

    def _spread_m(self, station: int) -> float:
        profile = self._profiles[station]
        return self._around.spread_m(station, profile.independent if profile else 1.0)

    def _choose(self, o: ChannelMeasurement) -> bool:
        """Choose the station's estimator, and say whether its readings begin anew."""
        profile = self._profiles.get(o.station)
        among = self._around.among_echoes(o.station, profile is not None)
        if (
            o.station in self._profiles
            and among == (profile is not None)
            and not (profile and profile.adrift)
        ):
            return False
        self.forget(o.station)
        self._profiles[o.station] = PowerDelayProfile(basis_of(o.snapshots)) if among else None
        return True

    def _match(
        self,
        o: ChannelMeasurement,
        run: ChannelFit,
        profile: PowerDelayProfile,
        covariance: np.ndarray,
        speed_m_s: float | None,
    ) -> tuple[Delay, Motion | None]:
        spread_m = self._spread_m(o.station)
        range_m, variance_m2 = run.match(covariance, run.centre_m - profile.mean_m, 3 * spread_m + 30)
        thin = THIN_SPREADS / (1 + profile.independent) * (speed_m_s != 0)
        fading_m2 = MATCH_DOUBT * variance_m2 + spread_m**2 * (MATCH_SPREADS**2 + thin**2)
        delay = Delay(range_m + _carried_m(o), variance_m2 + 1.0, fading_m2)
        if speed_m_s is None:
            return delay, None
        first_m = self._firsts_m.get(o.station, -0.5 * spread_m) - AIM_SPREADS * spread_m
        ray, wave_m = run.first_ray(range_m, covariance, first_m), self._around.fading[o.station].wave_m
        return delay, self._doppler.measure(o, ray, wave_m, speed_m_s)

    def accumulate(self, predictions: Sequence[PredictedRange | None]) -> None:
        """One for each of the last readings; None for one that the track could not place."""
        for (o, run), predicted in zip(self._waiting, predictions, strict=True):
            if run and predicted and (profile := self._profiles.get(o.station)):
                profile.add(run, PredictedRange(predicted.range_m - _carried_m(o), predicted.independent))
        self._waiting = []

    def echoes(self, masts: Sequence[Mapping[int, float]]) -> Echoes:
        """`masts` holds, for each mast, where the track expects its stations against each other."""
        first_paths: list[FirstPath] = []
        misfits: dict[int, float] = {}
        for mast in masts:
            members = []
            for station, expected_m in mast.items():
                if (profile := self._profiles.get(station)) is None:
                    first_paths.append(FirstPath((station,), (1.0,), 0.0, 0.0))
                elif profile.sample:
                    members.append(
                        Member(station, expected_m, self._spread_m(station), profile, profile.sample)
                    )
            misfits |= misfits_m(members)
            if members := [m for m in members if m.station not in misfits]:
                first_paths.append(path := mast_first_path(members, self._doppler.no_direct_ray))
                first_m = path.beyond_m + float(np.dot(path.shares, [m.expected_m for m in members]))
                self._firsts_m |= {m.station: first_m - m.expected_m for m in members}
        spreads_m, phase_residuals_m, reference_m = np.array(
            [self._lasting(k) for k in range(len(self._around.fading))]
        ).T
        return Echoes(
            tuple(first_paths),
            misfits,
            spreads_m,
            phase_residuals_m,
            reference_m,
            self._doppler.no_direct_ray,
        )

    def _lasting(self, station: int) -> tuple[float, float, float]:
        """A station's spread, and the lasting errors that its bend and its fixed tilts suggest."""
        fading, profile = self._around.fading[station], self._profiles.get(station)
        # A bent phase shows a late echo or a rival. Motion averages an echo's error away.
        phase_residual_m = (
            fading.phase_residual_m
            * (not fading.dominated)
            / max(1.0, profile.independent / RESIDUAL_SNAPSHOTS if profile else 1.0)
        )
        lone_m2 = 0.0 if profile else fading.spread_m2 - self._around.echo_m2(station)
        return fading.spread_m2**0.5, phase_residual_m, max(fading.reference_m2, lone_m2) ** 0.5

    def delay_profiles(self, at_s: float) -> list[DelaySpectrum]:
        """Where one ray dominates nothing is pooled, so the latest run stands in."""
        found = []
        for station, profile in self._profiles.items():
            if profile is None:
                run = ChannelFit((latest := self._around.fading[station].latest).snapshots, _slope_m(latest))
                edge = find_edge(run.sample(run.centre_m), run.basis)
                found.append(DelaySpectrum(station, at_s, DELAYS_M, edge.spectrum, 0.0))
            elif station in self._firsts_m:
                found.append(
                    DelaySpectrum(station, at_s, DELAYS_M, profile.edge.spectrum, self._firsts_m[station])
                )
        return found


def _carried_m(o: ChannelMeasurement) -> float:
    """From the middle of the run, for which its snapshots stand, to the observation's time."""
    return RADIO_SPEED_M_S * o.rate * (o.at_s - o.snapshots.at_s)


def _slope_m(o: ChannelMeasurement) -> float:
    return RADIO_SPEED_M_S * o.delay_s - _carried_m(o)
