"""One range for each pool of stations, with every error that the position must allow for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fusion.observable import Observable, Pool
from fusion.position.track import Track
from fusion.site import Calibration, Geometry

# Physics:
LEAST_BIAS_M = 0.03
SCALE_SIGMA = 2e-6  # the towers' carriers give the crystals' absolute error this well
# Without range_floor_m, these are one sigma of what the signals cannot show:
TOWER_M = 10.0  # a listed tower is some 20 m off, and part of that cancels between the receivers
FILTER_M = 12.0  # two tuners' filters, and the least of the reference's echoes
# Tuned on simulations:
ALIGNED_M = 80.0  # the stations of a mast are pooled once the track ties their ranges this well


@dataclass(frozen=True, slots=True)
class Viewpoint:
    """What position brings to the tracked ranges."""

    geometry: Geometry
    point_m: np.ndarray  # the best guess of the mobile's place
    calibration: Calibration
    scale: float  # a measured delay over the true one: 50 ppm of 20 km is a metre

    def unexplained_m(self, track: Track) -> np.ndarray:
        """Each tracked range, less what the guess and the station's bias would give."""
        explained_m = self.geometry.differences_m(self.point_m)[0] + self.calibration.biases_m
        return track.ranges_m / self.scale - explained_m


@dataclass(frozen=True, slots=True)
class Ranges:
    """By pool. They have an unknown offset common to all, and the stations' biases are taken out."""

    members: tuple[tuple[int, ...], ...]  # the rows of each pool's stations
    ranges_m: np.ndarray  # to the tower of each pool's first station
    measured_m2: np.ndarray  # the variance that the signals show
    echo_m2: np.ndarray  # the part of it that is the first path's
    covariance_m2: np.ndarray  # with the lasting errors too
    common_m: float  # the mean of the ranges, which has been taken out of each

    @property
    def stations(self) -> np.ndarray:
        return np.array([members[0] for members in self.members], int)


@dataclass(frozen=True, slots=True)
class Clock:
    """The two clocks' offset as a length, if the mobile is where the fix says."""

    offset_m: float
    variance_m2: float
    gradient: np.ndarray  # what it loses for each metre that the mobile is further east and north

    def from_place(self, further_m: np.ndarray) -> "Clock":
        return replace(self, offset_m=self.offset_m - float(self.gradient @ further_m))


def pools_of(view: Viewpoint, track: Track) -> list[Pool]:
    """The tracked stations, grouped by mast as far as the track can align their snapshots."""
    geometry, unexplained_m, p = view.geometry, view.unexplained_m(track), track.ranges_m2
    pools: dict[int, dict[float, float]] = {}  # by the row of the first station

    def aligned(first: int, row: int) -> bool:
        apart_m2 = p[first, first] + p[row, row] - 2 * p[first, row]
        return geometry.masts[first] == geometry.masts[row] and apart_m2 < ALIGNED_M**2

    for station_hz in sorted(track.stations_hz, key=geometry.rows.__getitem__):
        row = geometry.rows[station_hz]
        first = next((first for first in pools if aligned(first, row)), row)
        pools.setdefault(first, {})[station_hz] = float(unexplained_m[row])
    return list(pools.values())


def _unmeasured_m2(floor_m: float | None, observables: Sequence[Observable]) -> tuple[float, np.ndarray]:
    """The lasting variance that a mast's stations share, and each one's own, before any calibration."""
    if floor_m is not None:
        return floor_m**2 / 2, np.full(len(observables), floor_m**2 / 2)
    echoes_m2 = np.array([o.reference_echo_m for o in observables]) ** 2
    mean_echo_m2 = np.mean([o.reference_echo_m**2 for o in observables if o.first_path] or [0.0])
    # An echo shows in the amplitude or in the delay, by its phase. So the other stations' echoes count too.
    return TOWER_M**2, FILTER_M**2 + (echoes_m2 + mean_echo_m2) / 2


def bias_prior_m2(observables: Sequence[Observable]) -> np.ndarray:
    """How large each station's bias is likely to be, by the reference's echoes."""
    mast_m2, own_m2 = _unmeasured_m2(None, observables)
    return mast_m2 + own_m2


def lasting_m2(view: Viewpoint, observables: Sequence[Observable]) -> np.ndarray:
    """The covariance of the errors that no averaging removes, by station."""
    geometry, floor_m = view.geometry, view.geometry.site.range_floor_m
    mast_m2, own_m2 = _unmeasured_m2(floor_m, observables)
    for row, observable in enumerate(observables):
        if (sigma_m := view.calibration.biases[observable.station_hz].sigma_m) is not None:
            own_m2[row] = sigma_m**2 if floor_m is None else min(own_m2[row], sigma_m**2)
        own_m2[row] += observable.phase_residual_m**2 + LEAST_BIAS_M**2
    same_mast = geometry.masts[:, None] == geometry.masts
    return mast_m2 * same_mast + np.diag(own_m2) + _misplaced_m2(geometry, view.calibration.reference_m2)


def _misplaced_m2(geometry: Geometry, reference_m2: np.ndarray) -> np.ndarray:
    """What an error d of the reference's place, with this covariance, adds to the ranges.

    A tower at the distance r in the direction u gains u·d − (d across u)² / 2r. The second term matters only
    for a rough place, and it is never larger than d itself.
    """
    towards = geometry.towers_m[:, :2] / geometry.reference_ranges_m[:, None]
    variance_m2 = np.trace(reference_m2) / 2
    curved_m = np.minimum(variance_m2 / geometry.reference_ranges_m, np.sqrt(variance_m2))
    same_mast = geometry.masts[:, None] == geometry.masts
    return towards @ reference_m2 @ towards.T + same_mast * np.outer(curved_m, curved_m)


def first_path_ranges(view: Viewpoint, track: Track, observables: Sequence[Observable]) -> Ranges:
    """`observables` has one for each station of the site, in its order."""
    geometry = view.geometry
    paths = {row: o.first_path for row, o in enumerate(observables) if o.first_path}
    pools: dict[float, list[int]] = {}
    for row, path in paths.items():
        pools.setdefault(path.pool_hz, []).append(row)
    firsts = [rows[0] for rows in pools.values()]
    shares, beyond_m = np.zeros((len(pools), len(observables))), np.zeros(len(observables))
    for pool, rows in enumerate(pools.values()):
        shares[pool, rows] = [paths[row].share for row in rows]
        beyond_m[rows] = [paths[row].beyond_m for row in rows]

    differences_m, gradients = geometry.differences_m(view.point_m)
    ranges_m = shares @ (view.unexplained_m(track) + beyond_m) + differences_m[firsts]
    common_m = float(ranges_m.mean())
    ranges_m -= common_m

    # The track's error that is common to all ranges says nothing, and after a loss of samples it is huge.
    # It is replaced by a small one, which keeps the covariance invertible.
    centred = shares - shares.mean(axis=0)
    measured_m2 = centred @ track.ranges_m2 @ centred.T
    measured_m2 += measured_m2.trace() / len(pools) ** 2
    echo_m2 = np.array([paths[row].echo_m2 for row in firsts])
    measured_m2 += np.diag(echo_m2)

    covariance_m2 = measured_m2 + shares @ lasting_m2(view, observables) @ shares.T
    covariance_m2 += track.lag_m**2 * gradients[firsts] @ gradients[firsts].T
    covariance_m2 += SCALE_SIGMA**2 * np.outer(ranges_m, ranges_m)
    members = tuple(tuple(rows) for rows in pools.values())
    return Ranges(members, ranges_m, measured_m2.diagonal(), echo_m2, covariance_m2, common_m)


def clock_at(geometry: Geometry, ranges: Ranges, used: np.ndarray, point_m: np.ndarray) -> Clock:
    differences_m, gradients = geometry.differences_m(point_m)
    stations = ranges.stations[used]
    weights = np.linalg.solve(ranges.covariance_m2[np.ix_(used, used)], np.ones(len(stations)))
    shares = weights / weights.sum()
    offset_m = ranges.common_m + float(shares @ (ranges.ranges_m[used] - differences_m[stations]))
    return Clock(offset_m, 1 / float(weights.sum()), shares @ gradients[stations])
