"""Turn one mobile's channel measurements into observables, by the estimator that each signal calls for.

Where one ray dominates, an observable is the cross-spectrum's slope and the carrier. Among echoes it is
the shift at which the run fits the station's power delay profile, and the Doppler shift of the first path.
"""

from collections.abc import Mapping, Sequence
from statistics import fmean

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
from fusion.ranging.capon import find_edge
from fusion.ranging.channel_fit import ChannelFit
from fusion.ranging.covariance import DELAYS_M, basis_of
from fusion.ranging.delay_profile import PowerDelayProfile
from fusion.ranging.doppler import Doppler
from fusion.ranging.first_path import Member, first_paths
from fusion.ranging.hindsight import Stretch
from fusion.ranging.line_of_sight import carrier_motion, sloped_delay
from fusion.ranging.surroundings import Surroundings
from fusion.site import RADIO_SPEED_M_S

# Fitted by benchmarks/fit.py:
MATCH_DOUBT = 2.0  # on a match's variance, since the profile is estimated too,
MATCH_SPREADS = 0.06  # and this share of the spread on top
RESIDUAL_SNAPSHOTS = 4.0  # over which a late echo's error begins to average away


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
        """Of up to a second. Tell `accumulate` where the filter has put them."""
        speeds_m_s = self._around.add(measurements)
        longest = {m.station: m for m in sorted(measurements, key=lambda m: m.windows)}
        anew = {station for station, m in longest.items() if self._choose(m)}
        covariances = {s: p.covariance(self._spread_m(s)) for s in longest if (p := self._profiles[s])}
        observables, self._waiting = [], []
        for m, speed_m_s in zip(measurements, speeds_m_s, strict=True):
            fading, fit = self._around.fading[m.station], None
            if profile := self._profiles[m.station]:
                fit = ChannelFit(m.snapshots)
                delay, motion = self._match(m, fit, profile.mean_m, covariances[m.station], speed_m_s)
            else:
                delay = sloped_delay(m, longest[m.station], fading, self._around.echo_m2(m.station))
                motion = carrier_motion(m, fading)
            where = m.station, m.at_s, m.snapshots.span_s, m.clock, m.tuning
            observables.append(
                Observable(*where, delay, motion, fit is not None, m.station in anew, speed_m_s)
            )
            anew.discard(m.station)
            self._waiting.append((m, fit))
        return observables

    def _spread_m(self, station: int) -> float:
        profile = self._profiles[station]
        return self._around.spread_m(station, profile.independent if profile else 1.0)

    def _choose(self, m: ChannelMeasurement) -> bool:
        """Choose the station's estimator, and say whether its observables begin anew."""
        profile = self._profiles.get(m.station)
        among = self._around.among_echoes(m.station, profile is not None)
        if m.station in self._profiles and among == bool(profile) and not (profile and profile.adrift):
            return False
        self.forget(m.station)
        self._profiles[m.station] = PowerDelayProfile(basis_of(m.snapshots.bands_hz)) if among else None
        return True

    def _match(
        self,
        m: ChannelMeasurement,
        fit: ChannelFit,
        mean_m: float,
        covariance: np.ndarray,
        speed_m_s: float | None,
    ) -> tuple[Delay, Motion | None]:
        spread_m = self._spread_m(m.station)
        range_m, variance_m2 = fit.match(covariance, _slope_m(m) - mean_m, 3 * spread_m + 30)
        fading_m2 = MATCH_DOUBT * variance_m2 + (MATCH_SPREADS * spread_m) ** 2
        delay = Delay(range_m + _carried_m(m), variance_m2 + 1.0, fading_m2)
        if speed_m_s is None:
            return delay, None
        ray = fit.first_ray(range_m, covariance, self._firsts_m.get(m.station, -spread_m / 2))
        return delay, self._doppler.measure(m, ray, self._around.fading[m.station].wave_m, speed_m_s)

    def accumulate(self, predictions: Sequence[PredictedRange | None]) -> None:
        """One for each of the last observables; None for an outlier."""
        for (m, fit), predicted in zip(self._waiting, predictions, strict=True):
            if fit and predicted and (profile := self._profiles.get(m.station)):
                range_m = predicted.range_m - _carried_m(m)
                profile.add(fit.sample(range_m), _slope_m(m) - range_m, predicted.independent)
        self._waiting = []

    def echoes(self, masts: Sequence[Mapping[int, float]]) -> Echoes:
        """`masts` holds, for each mast, where the track expects its stations against each other."""
        paths, misfits, diffuse = list[FirstPath](), dict[int, float](), self._doppler.no_direct_ray
        for mast in masts:
            members = []
            for k, expected_m in mast.items():
                if (profile := self._profiles.get(k)) is None:
                    paths.append(FirstPath((k,), (1.0,), 0.0, 0.0))
                elif profile.sample:
                    basis, shown = profile.basis, (profile.sample, profile.edge, profile.likelihood)
                    members.append(Member(k, expected_m, profile.mean_m, self._spread_m(k), *shown))
            if members:
                found, apart = first_paths(members, basis, diffuse)
                paths, misfits = paths + found, misfits | apart
                for path in found:
                    first_m = path.beyond_m + fmean([mast[k] for k in path.stations], path.shares)
                    self._firsts_m |= {k: first_m - mast[k] for k in path.stations}
        spreads_m, residuals_m, reference_m = np.array(
            [self._lasting(k) for k in range(len(self._around.fading))]
        ).T
        return Echoes(tuple(paths), misfits, spreads_m, residuals_m, reference_m, diffuse)

    def first_m(self, station: int) -> float:
        """How far its first path lies beyond its observables."""
        return self._firsts_m.get(station, 0.0)

    def take_stretches(self) -> dict[int, Stretch]:
        """What each station among echoes has given since the last call."""
        found = {}
        for k, profile in self._profiles.items():
            if profile:
                found[k] = Stretch(profile.number, profile.basis, profile.fresh, self._spread_m(k))
                profile.fresh = None
        return found

    def _lasting(self, station: int) -> tuple[float, float, float]:
        """A station's spread, and the lasting errors that its phase residual and its fixed slopes suggest."""
        fading, profile = self._around.fading[station], self._profiles.get(station)
        # A phase that is no line shows a late echo or a rival. Motion averages an echo's error away.
        averaged = max(1.0, profile.independent / RESIDUAL_SNAPSHOTS) if profile else 1.0
        lone_m2 = 0.0 if profile else fading.spread_m2 - self._around.echo_m2(station)
        residual_m = fading.phase_residual_m * (not fading.dominated) / averaged
        return fading.spread_m2**0.5, residual_m, max(fading.reference_m2, lone_m2) ** 0.5

    def delay_spectra(self, at_s: float) -> list[DelaySpectrum]:
        """Where one ray dominates nothing is accumulated, so the latest run stands in."""
        found = []
        for k, profile in self._profiles.items():
            if profile is None:
                fit = ChannelFit((latest := self._around.fading[k].latest).snapshots)
                found.append(
                    DelaySpectrum(
                        k, at_s, DELAYS_M, find_edge(fit.sample(_slope_m(latest)), fit.basis).spectrum, 0.0
                    )
                )
            elif k in self._firsts_m:
                found.append(DelaySpectrum(k, at_s, DELAYS_M, profile.edge.spectrum, self._firsts_m[k]))
        return found


def _carried_m(m: ChannelMeasurement) -> float:
    """From the middle of the run, for which its snapshots stand, to the measurement's time."""
    return RADIO_SPEED_M_S * m.rate * (m.at_s - m.snapshots.at_s)


def _slope_m(m: ChannelMeasurement) -> float:
    return RADIO_SPEED_M_S * m.delay_s - _carried_m(m)
