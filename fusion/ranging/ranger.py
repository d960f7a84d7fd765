"""Turn one mobile's channel measurements into observables.

An epoch takes three calls. `measure` measures the runs. `aid` hears where the track has put them, adds their
snapshots to the delay profiles, and finds the first paths. `close_epoch` gives the whole observables.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from fusion.channel import DELAYS_M, RADIO_SPEED_M_S, SampleCovariance, SnapshotSum, basis_of
from fusion.measurement import ChannelMeasurement
from fusion.observable import (
    LINE_OF_SIGHT,
    Aiding,
    ChannelStatus,
    EpochSnapshots,
    MeasuredRange,
    Observable,
    Run,
)
from fusion.ranging import runs
from fusion.ranging.channel_fit import ChannelFits
from fusion.ranging.channel_status import CARRY_S
from fusion.ranging.delay_profile import PLACE_SNAPSHOTS, PowerDelayProfile
from fusion.ranging.first_path import (
    FEW_SNAPSHOTS,
    CachedLikelihood,
    FirstPaths,
    StationEchoes,
    find_edges,
    first_paths,
)
from fusion.ranging.multipath import Surroundings
from fusion.ranging.runs import Estimate, Expectation, clock_drift_m, matched_estimates, mean_range_m, run_of


class RangedStation:
    def __init__(self, station_hz: float, profile: PowerDelayProfile | None) -> None:
        """`profile` is None where one ray dominates."""
        self.station_hz = station_hz
        self.profile = profile
        self.first_m: float | None = None  # the first path that was found last, beyond the tracked range
        self._likelihood = CachedLikelihood()
        self._placed: list[tuple[Run, float]] = []  # the runs of its last turn, each with its innovation
        self._in_this_epoch = False  # those runs are of the epoch that is still open
        self._epoch_total: SnapshotSum | None = None

    def expectation(self, spread_m: float) -> Expectation:
        assert self.profile is not None
        first_m = -spread_m / 2 if self.first_m is None else self.first_m
        return Expectation(self.profile.expected_covariance(spread_m), self.profile.mean_m, spread_m, first_m)

    def place(self, run: Run, tracked_m: float, snapshot: SnapshotSum | None) -> None:
        """Note where the track has put a run, and what the run has added to the profile."""
        if not self._in_this_epoch:
            self._placed, self._in_this_epoch = [], True
        self._placed.append((run, run.range_m - tracked_m))
        if snapshot:
            self._epoch_total = self._epoch_total + snapshot if self._epoch_total else snapshot

    def echoes(self, spread_m: float) -> StationEchoes | None:
        """None until it has a snapshot."""
        profile = self.profile
        if profile is None or profile.sample is None:
            return None
        # A fast mobile gets no likelihood. Its early snapshots were aligned by a track that had not settled.
        slow = profile.independent <= PLACE_SNAPSHOTS * profile.runs
        likelihood = None
        if slow and profile.independent <= FEW_SNAPSHOTS:
            likelihood = self._likelihood.of(profile.sample, profile.basis, profile.runs)
        return StationEchoes(profile.basis, profile.sample, profile.mean_m, spread_m, likelihood)

    def measured_range(self, aiding: Aiding) -> MeasuredRange | None:
        """The runs of its last turn, carried along the track to the fix's instant."""
        placed = [
            (run, innovation_m) for run, innovation_m in self._placed if run.at_s > aiding.at_s - CARRY_S
        ]
        if not placed:
            return None
        runs, innovations_m = zip(*placed, strict=True)
        weights = [1 / (run.noise_m2 + run.echo_m2) for run in runs]
        range_m = aiding.ranges_m[self.station_hz] + fmean(innovations_m, weights) + (self.first_m or 0.0)
        return MeasuredRange(range_m, 1 / sum(weights), runs)

    def close_epoch(self, aiding: Aiding, spread_m: float) -> EpochSnapshots | None:
        """The snapshots of the epoch that ends, if it took any."""
        total, self._epoch_total, self._in_this_epoch = self._epoch_total, None, False
        if total is None or self.profile is None:
            return None
        runs: Sequence[Run] = [run for run, _ in self._placed]
        return EpochSnapshots(
            total=total,
            basis=self.profile.basis,
            origin_m=aiding.ranges_m[self.station_hz],
            profile=self.profile.serial,
            spread_m=spread_m,
            seconds=sum(run.span_s for run in runs),
            ago_s=aiding.at_s - fmean(run.at_s for run in runs),
        )


@dataclass(frozen=True, slots=True)
class DelaySpectrum:
    """A station's power against delay, for people to look at."""

    station_hz: float
    at_s: float
    delays_m: np.ndarray  # beyond the tracked range
    power: np.ndarray
    first_path_m: float


@dataclass(frozen=True, slots=True)
class _Unplaced:
    """Runs that wait for the aiding."""

    measurements: dict[Run, ChannelMeasurement]
    fits: ChannelFits | None  # of the runs among echoes, in their order


class Ranger:
    def __init__(self) -> None:
        self._surroundings = Surroundings()
        self._stations: dict[float, RangedStation] = {}
        self._unplaced = _Unplaced({}, None)
        self._tracked_m_s = 0.0
        self._epoch_runs: list[Run] = []
        self._first_paths = FirstPaths()

    def forget(self, station_hz: float) -> None:
        self._stations.pop(station_hz, None)

    def measure(self, measurements: Sequence[ChannelMeasurement]) -> list[Run]:
        """The runs of up to a second."""
        paces = self._surroundings.add(measurements, self._tracked_m_s)
        longest = {m.station_hz: m for m in sorted(measurements, key=lambda m: m.windows)}
        anew = {station_hz for station_hz, m in longest.items() if self._choose_estimator(m)}

        scattered = [k for k, m in enumerate(measurements) if self._stations[m.station_hz].profile]
        fits, matched = self._match(
            [measurements[k] for k in scattered], [paces[k].stir_m_s for k in scattered]
        )
        estimates = dict(zip(scattered, matched, strict=True))

        runs = {}
        for k, m in enumerate(measurements):
            estimate = estimates.get(k) or self._sloped(m, longest[m.station_hz])
            runs[run_of(m, estimate, paces[k], m.station_hz in anew)] = m
            anew.discard(m.station_hz)
        self._unplaced = _Unplaced(runs, fits)
        self._epoch_runs += runs
        return list(runs)

    def _choose_estimator(self, measurement: ChannelMeasurement) -> bool:
        """Returns whether the station begins anew, so that its next run cannot be compared with its last."""
        station_hz = measurement.station_hz
        station = self._stations.get(station_hz)
        profile = station.profile if station else None
        among_echoes = self._surroundings.among_echoes(station_hz, so_far=profile is not None)
        adrift = station and profile and profile.is_adrift(self._spread_m(station))
        if station and among_echoes == (profile is not None) and not adrift:
            return False
        profile = PowerDelayProfile(basis_of(measurement.snapshots.bands_hz)) if among_echoes else None
        self._stations[station_hz] = RangedStation(station_hz, profile)
        return True

    def _spread_m(self, station: RangedStation) -> float:
        independent = station.profile.independent if station.profile else 1.0
        return self._surroundings.spread_m(station.station_hz, independent)

    def _sloped(self, measurement: ChannelMeasurement, longest: ChannelMeasurement) -> Estimate:
        fading = self._surroundings.fading[measurement.station_hz]
        spread_m2 = self._surroundings.echo_m2(measurement.station_hz)
        echo_strength = self._surroundings.echo_strength(measurement.station_hz)
        return Estimate(
            LINE_OF_SIGHT,
            RADIO_SPEED_M_S * measurement.delay_s,
            runs.slope_noise_m2(measurement, longest, fading),
            runs.slope_echo_m2(measurement, fading, spread_m2),
            runs.carrier_range_rate(measurement, fading, echo_strength),
        )

    def _match(
        self, measurements: Sequence[ChannelMeasurement], stirs_m_s: Sequence[float | None]
    ) -> tuple[ChannelFits | None, list[Estimate]]:
        if not measurements:
            return None, []
        stations = {m.station_hz: self._stations[m.station_hz] for m in measurements}
        expectations = {hz: station.expectation(self._spread_m(station)) for hz, station in stations.items()}
        expected = [expectations[m.station_hz] for m in measurements]
        fits = ChannelFits([m.snapshots for m in measurements])
        return fits, matched_estimates(measurements, fits, expected, stirs_m_s)

    def aid(self, aiding: Aiding) -> None:
        """Add the last runs to the delay profiles at their tracked ranges, and find the first paths again."""
        self._tracked_m_s = aiding.least_speed_m_s
        samples = self._aligned_samples(aiding)
        for run, measurement in self._unplaced.measurements.items():
            if placement := aiding.placements.get(run):
                station, snapshot = self._stations[run.station_hz], None
                if station.profile:
                    mean_m = RADIO_SPEED_M_S * measurement.delay_s - placement.range_m
                    snapshot = station.profile.add(
                        samples[run], mean_m, placement.independent, placement.unheard_m
                    )
                station.place(run, placement.range_m, snapshot)
        self._unplaced = _Unplaced({}, None)

        self._first_paths = first_paths(aiding.pools, self._echoes(aiding), aiding.diffuse)
        for station_hz, path in self._first_paths.paths.items():
            if station_hz in self._stations:
                self._stations[station_hz].first_m = path.beyond_m

    def _aligned_samples(self, aiding: Aiding) -> dict[Run, SampleCovariance]:
        """The snapshot of each run among echoes, with its delays counted from the tracked range."""
        if self._unplaced.fits is None:
            return {}
        ranges_m = {}
        for run, measurement in self._unplaced.measurements.items():
            if run.propagation.scattered:
                # An outlier has no placement, and its sample is never used.
                ranges_m[run] = aiding.placements.get(run, run).range_m - clock_drift_m(measurement)
        return dict(
            zip(ranges_m, self._unplaced.fits.samples(np.array(list(ranges_m.values()))), strict=True)
        )

    def _echoes(self, aiding: Aiding) -> dict[float, StationEchoes | None]:
        found: dict[float, StationEchoes | None] = {}
        for station_hz in (station_hz for pool in aiding.pools for station_hz in pool):
            station = self._stations.get(station_hz)
            if station is None or station.profile is None:
                found[station_hz] = None
            elif echoes := station.echoes(self._spread_m(station)):
                found[station_hz] = echoes
        return found

    def close_epoch(self, statuses: Mapping[float, ChannelStatus], aiding: Aiding) -> list[Observable]:
        """One for each station. `aiding` is the epoch's last."""
        observables = [
            self._observable(station_hz, status, aiding) for station_hz, status in statuses.items()
        ]
        self._epoch_runs = []
        return observables

    def _observable(self, station_hz: float, status: ChannelStatus, aiding: Aiding) -> Observable:
        if (station := self._stations.get(station_hz)) is None:
            return Observable(station_hz=station_hz, status=status)
        fading = self._surroundings.fading[station_hz]
        first_path = self._first_paths.paths.get(station_hz)

        # A phase that is not a straight line shows a late echo or a rival.
        phase_residual_m = 0.0 if fading.dominated else fading.phase_residual_m
        reference_echo_m2 = fading.reference_echo_m2
        if station.profile:
            phase_residual_m /= max(1.0, station.profile.independent)  # travel averages it away
        else:
            # A slope that never fades is no echo at the mobile, so travel will not average it away.
            fixed_slope_m2 = fading.spread_m2 - self._surroundings.echo_m2(station_hz)
            reference_echo_m2 = max(reference_echo_m2, fixed_slope_m2)

        return Observable(
            station_hz=station_hz,
            status=status,
            runs=tuple(run for run in self._epoch_runs if run.station_hz == station_hz),
            tracked_m=aiding.ranges_m[station_hz] if first_path else None,
            first_path=first_path,
            misfit_m=self._first_paths.misfits_m.get(station_hz),
            measured=station.measured_range(aiding) if first_path else None,
            snapshots=station.close_epoch(aiding, self._spread_m(station)),
            spread_m=fading.spread_m2**0.5,
            diffuse=aiding.diffuse,
            phase_residual_m=phase_residual_m,
            reference_echo_m=reference_echo_m2**0.5,
        )

    def delay_spectra(self, at_s: float) -> list[DelaySpectrum]:
        """Where one ray dominates nothing is added up, so the latest run stands in."""
        found = []
        for station_hz, station in self._stations.items():
            if station.profile is None:
                latest = self._surroundings.fading[station_hz].latest
                fits = ChannelFits([latest.snapshots])
                (edge,) = find_edges(fits.samples(np.array([mean_range_m(latest)])), fits.basis)
                found.append(DelaySpectrum(station_hz, at_s, DELAYS_M, edge.spectrum, 0.0))
            elif station.profile.sample and station.first_m is not None:
                (edge,) = find_edges([station.profile.sample], station.profile.basis)
                found.append(DelaySpectrum(station_hz, at_s, DELAYS_M, edge.spectrum, station.first_m))
        return found
