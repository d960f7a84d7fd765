"""One range for each first path, with every error that the position must allow for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fusion.observation import ChannelMeasurement, Echoes
from fusion.position.integrity import Belief, Examination
from fusion.position.solver import solve
from fusion.position.tracker import Track
from fusion.site import LEAST_MASTS, RADIO_SPEED_M_S, Geometry

# Physics:
LEAST_BIAS_M = 0.03
ROUGH_M = 300.0
SCALE_SIGMA = 2e-6  # the towers' carriers give the crystals' absolute error this well
# Without range_floor_m, 1 sigma of what the signals cannot show:
TOWER_M = 10.0  # a listed tower is some 20 m off, and part of that cancels between the receivers
FILTER_M = 12.0  # two tuners' filters, and the least of the reference's echoes
# Fitted by benchmarks/fit.py:
MAST_SHARE = 0.25  # of their echoes' variance, which a mast's stations share until they are added up
SCATTERERS_M = 30.0  # with no direct ray, all masts' first paths lead to the nearest scatterers instead
ALIGNED_M = 80.0  # stations of a mast are added up once the clock ties them this well
OWN_SLOPE, ALL_SLOPES = 0.6, 0.8  # shares of the reference's slope squared: this station's, and the mean


@dataclass(frozen=True, slots=True)
class Ranges:
    """With an unknown offset common to all, and with each station's bias_m taken out."""

    members: tuple[tuple[int, ...], ...]  # the stations behind each range
    ranges_m: np.ndarray  # of the first of them
    measured_m2: np.ndarray  # the variance that the signals show
    echo_m2: np.ndarray  # the part of it that is the first path's
    covariance_m2: np.ndarray  # with the lasting errors
    common_m: float  # taken out of all of them

    @property
    def stations(self) -> np.ndarray:
        return np.array([members[0] for members in self.members], int)


@dataclass(frozen=True, slots=True)
class Clock:
    """The two clocks' offset as a length, if the mobile is where the fix says."""

    offset_m: float
    variance_m2: float
    gradient: np.ndarray  # what it loses for each metre that the mobile is further east and north
    scale: float  # a measured delay over the true one

    def from_place(self, further_m: np.ndarray) -> "Clock":
        return replace(self, offset_m=self.offset_m - float(self.gradient @ further_m))


def _beyond_m(geometry: Geometry, track: Track, point_m: np.ndarray, scale: float) -> np.ndarray:
    """Each tracked range beyond what the point would give."""
    return track.ranges_m / scale - geometry.differences_m(point_m)[0] - geometry.biases_m


def expected_by_mast(
    geometry: Geometry, track: Track, point_m: np.ndarray, scale: float
) -> list[dict[int, float]]:
    """The stations that share snapshots, each with its range less what sets it apart from its mast."""
    beyond_m, p = _beyond_m(geometry, track, point_m, scale), track.covariance_m2
    groups: list[dict[int, float]] = []
    for station in sorted(track.stations):
        for group in groups:
            first = next(iter(group))
            apart_m2 = p[first, first] + p[station, station] - 2 * p[first, station]
            if geometry.masts[first] == geometry.masts[station] and apart_m2 < ALIGNED_M**2:
                group[station] = float(beyond_m[station])
                break
        else:
            groups.append({station: float(beyond_m[station])})
    return groups


def lasting_m2(geometry: Geometry, echoes: Echoes, heard: list[int]) -> np.ndarray:
    """The covariance of the stations' errors that no averaging removes."""
    if (floor_m := geometry.site.range_floor_m) is not None:
        mast_m2 = floor_m**2 / 2
        own_m2 = np.full(len(geometry.masts), mast_m2)
    else:
        mast_m2, slopes_m2 = TOWER_M**2, echoes.reference_m**2
        own_m2 = FILTER_M**2 + OWN_SLOPE * slopes_m2 + ALL_SLOPES * slopes_m2[heard].mean()
    for k, station in enumerate(geometry.site.stations):
        if station.bias_sigma_m is not None:
            own_m2[k] = (
                station.bias_sigma_m**2 if floor_m is None else min(own_m2[k], station.bias_sigma_m**2)
            )
    own_m2 += echoes.phase_residuals_m**2 + LEAST_BIAS_M**2
    return mast_m2 * (geometry.masts[:, None] == geometry.masts) + np.diag(own_m2)


def first_path_ranges(
    geometry: Geometry, track: Track, echoes: Echoes, point_m: np.ndarray, scale: float
) -> Ranges:
    first_paths = echoes.first_paths
    mean = np.zeros((len(first_paths), len(geometry.masts)))
    for row, path in enumerate(first_paths):
        mean[row, path.stations] = path.shares
    firsts = [path.stations[0] for path in first_paths]
    differences_m, gradients = (part[firsts] for part in geometry.differences_m(point_m))
    ranges_m = mean @ _beyond_m(geometry, track, point_m, scale) + differences_m
    ranges_m += [path.beyond_m for path in first_paths]
    ranges_m -= (common_m := float(ranges_m.mean()))
    # The part that is common to all says nothing, and after a loss of samples it is huge.
    centred = mean - mean.mean(axis=0)
    measured_m2 = centred @ track.covariance_m2 @ centred.T
    measured_m2 += measured_m2.trace() / len(mean) ** 2
    sigmas_m, masts = np.sqrt([path.variance_m2 for path in first_paths]), geometry.masts[firsts]
    alike = MAST_SHARE * (masts[:, None] == masts) + (1 - MAST_SHARE) * np.eye(len(mean))
    measured_m2 += alike * np.outer(sigmas_m, sigmas_m)
    covariance_m2 = measured_m2 + SCALE_SIGMA**2 * np.outer(ranges_m, ranges_m)
    covariance_m2 += mean @ lasting_m2(geometry, echoes, np.flatnonzero(mean.any(axis=0)).tolist()) @ mean.T
    gradients = gradients * (sigmas_m > 0)[:, None]
    covariance_m2 += (SCATTERERS_M * echoes.diffuse**2) ** 2 * gradients @ gradients.T
    return Ranges(
        tuple(path.stations for path in first_paths),
        ranges_m,
        measured_m2.diagonal(),
        sigmas_m**2,
        covariance_m2,
        common_m,
    )


def clock_at(
    geometry: Geometry, ranges: Ranges, used: np.ndarray, point_m: np.ndarray, scale: float
) -> Clock:
    differences_m, gradients = (part[ranges.stations[used]] for part in geometry.differences_m(point_m))
    weights = np.linalg.solve(ranges.covariance_m2[np.ix_(used, used)], np.ones(len(gradients)))
    shares = weights / weights.sum()
    offset_m = ranges.common_m + float(shares @ (ranges.ranges_m[used] - differences_m))
    return Clock(offset_m, 1 / float(weights.sum()), shares @ gradients, scale)


def rough_point_m(
    geometry: Geometry, measurements: Sequence[ChannelMeasurement], guess_m: np.ndarray
) -> np.ndarray:
    """For the towers' bearings, from mean delays on one clock. Of points that fit, the nearest is taken."""
    last = measurements[-1]
    delays_s = {m.station: m.delay_s - last.delay_s - last.rate * (m.at_s - last.at_s) for m in measurements}
    if geometry.count_masts(stations := np.array(list(delays_s))) < LEAST_MASTS:
        return guess_m
    problem = (
        geometry,
        stations,
        RADIO_SPEED_M_S * np.array(list(delays_s.values())),
        ROUGH_M**2 * np.eye(len(stations)),
    )
    if checked := Examination(*problem, Belief(guess_m, ROUGH_M**2 * np.eye(2))).verdict(set()).solution:
        return checked.point_m
    solutions = solve(*problem)
    points_m = [s.point_m for s in solutions if s.chi2 < solutions[0].chi2 + 1]
    return min(points_m, key=lambda point_m: float(np.hypot(*(point_m - guess_m))), default=guess_m)
