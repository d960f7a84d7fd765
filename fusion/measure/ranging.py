"""Turn one mobile's observations into readings in metres, by the estimator that each signal calls for.

Where one ray dominates, a reading is the cross-spectrum's slope and the carrier. Among echoes it is
the shift at which the run fits the station's pooled profile, and the Doppler of the first path.
"""

import math
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence

import numpy as np

from fusion.measure.doppler import Doppler
from fusion.measure.fading import DOMINATED_DEPTH, Fading
from fusion.measure.first_path import DELAYS_M, Run, find_edge
from fusion.measure.profiles import Member, Profile, mast_arrival, misfits_m
from fusion.observation import Arrival, DelayProfile, Echoes, Motion, Observation, Phase, Placement, Reading
from fusion.site import RADIO_SPEED_M_S

ECHO_SPREAD_M = (9.0, 15.0)  # to stay among echoes, and to get there; a tuner's filter can tilt less
STANDING_M_S = 0.3  # noise alone suggests up to this speed
SPEED_MEMORY_S = 0.8
LEAST_DELAY_M, LEAST_PHASE_M, LEAST_DOPPLER_M_S = 0.02, 0.01, 0.04
ECHO_CORRELATION = 1.5  # runs over which an echo's effect on the carrier lasts
# A second transmitter on the frequency bends the cross-spectrum's phase, and pulls the carrier for long.
BENT_PHASE, BENT_DOPPLER_PER_S = 0.01, 0.03  # of the delay's misfit
# From simulated outings: a match errs by more than its likelihood says, since the profile is estimated too.
MATCH_DOUBT, MATCH_SPREADS = 2.0, 0.06
THIN_SPREADS = 0.5  # while the pool is empty


class Ranger:
    def __init__(self, stations_hz: Sequence[float]) -> None:
        self._fading = [Fading(station_hz) for station_hz in stations_hz]
        self._profiles: dict[int, Profile] = {}  # of the stations that are among echoes
        self._heard: set[int] = set()
        self._speeds: deque[tuple[float, float]] = deque()
        self._spreads_m = np.zeros(len(stations_hz))
        self._waiting: list[tuple[Observation, Run | None]] = []
        self._doppler = Doppler()
        self._firsts_m: dict[int, float] = {}

    def forget(self, station: int) -> None:
        self._profiles.pop(station, None)
        self._heard.discard(station)

    def read(self, observations: Sequence[Observation]) -> list[Reading]:
        """Readings of up to a second. Tell `pool` where the track has put them."""
        by_station = defaultdict(list)
        speeds_m_s = self._speeds_m_s(observations)
        for o, speed_m_s in zip(observations, speeds_m_s, strict=True):
            by_station[o.station].append(o)
            self._fading[o.station].add(o, speed_m_s)
        usual_m2 = self._size_spreads(self._heard | by_station.keys())
        # One station may seem not to fade for a while, by chance. Most of them will not.
        calm = (
            float(np.median([self._fading[s].depth for s in self._heard | by_station.keys()]))
            < DOMINATED_DEPTH[1]
        )
        changed = {s for s, runs in by_station.items() if self._choose(s, runs[0], usual_m2, calm)}
        covariances = {
            s: self._profiles[s].covariance(self._spreads_m[s]) for s in by_station if s in self._profiles
        }
        longest = {s: max(runs, key=lambda o: o.windows) for s, runs in by_station.items()}
        self._waiting = [(o, Run(o.snapshots) if o.station in covariances else None) for o in observations]
        readings = []
        for (o, run), speed_m_s in zip(self._waiting, speeds_m_s, strict=True):
            values = (
                self._matched(o, run, covariances[o.station], speed_m_s)
                if run
                else self._sloped(o, longest[o.station])
            )
            anew = o.station in changed
            changed.discard(o.station)
            readings.append(
                Reading(
                    o.station,
                    o.at_s,
                    o.snapshots.span_s,
                    o.clock,
                    o.tuning,
                    *values[:3],
                    run is not None,
                    anew,
                    speed_m_s,
                    values[3],
                )
            )
        return readings

    def _size_spreads(self, stations: set[int]) -> float:
        """A few snapshots show little of one station's spread, but all stations meet the same surroundings."""
        own_m2 = np.array([fading.spread_m2 for fading in self._fading])
        # The median, since a filter's edge or a neighbour can tilt one station alone.
        usual_m2 = float(np.median(own_m2[sorted(stations)]))
        fresh = np.array(
            [max(1.0, p.fresh) if (p := self._profiles.get(s)) else 1.0 for s in range(len(own_m2))]
        )
        # With one snapshot each, the median of the squares is under half of their mean.
        others_m2 = usual_m2 * (1 + 1.5 / fresh)
        self._spreads_m = np.sqrt(np.maximum(own_m2, (fresh * own_m2 + 2 * others_m2) / (fresh + 2)))
        return usual_m2

    def _speeds_m_s(self, observations: Sequence[Observation]) -> list[float]:
        speeds = self._speeds
        speeds.extend(
            (o.at_s, self._fading[o.station].speed_m_s(o.snapshots))
            for o in observations
            if self._shows_echoes(o)
        )
        while speeds and speeds[0][0] < observations[0].at_s - SPEED_MEMORY_S:
            speeds.popleft()
        times_s, seen_m_s = np.array(speeds).reshape(-1, 2).T
        near = np.abs(np.array([o.at_s for o in observations])[:, None] - times_s) < SPEED_MEMORY_S
        count = np.maximum(near.sum(axis=1), 1)
        moving = 2 * (near @ (seen_m_s > STANDING_M_S).astype(float)) >= count
        return (np.sqrt(near @ seen_m_s**2 / count) * moving).tolist()

    def _shows_echoes(self, o: Observation) -> bool:
        own_m2 = RADIO_SPEED_M_S**2 * (o.snapshots.spread_s2 - 8 * o.snapshots.noise_s2)
        return (
            o.station in self._profiles
            or max(own_m2, self._fading[o.station].spread_m2) > ECHO_SPREAD_M[0] ** 2
        )

    def _choose(self, station: int, first: Observation, usual_m2: float, calm: bool) -> bool:
        """Choose the station's estimator, and say whether its readings begin anew."""
        fading, profile = self._fading[station], self._profiles.get(station)
        spread_m2 = max(fading.spread_m2, usual_m2)
        among = spread_m2 > ECHO_SPREAD_M[profile is None] ** 2 and not (fading.dominated and calm)
        if station in self._heard and among == (profile is not None) and not (profile and profile.adrift):
            return False
        self.forget(station)
        self._heard.add(station)
        if among:
            self._profiles[station] = Profile(Run(first.snapshots).basis)
        return True

    def _sloped(self, o: Observation, longest: Observation) -> tuple[float, float, float, Motion | None]:
        fading = self._fading[o.station]
        # A few windows cannot show how an echo swings the delay. Judge a short run by its station's longest.
        sigma_s = o.sigma_s
        if 2 * o.windows < longest.windows:
            sigma_s = max(sigma_s, longest.sigma_s * math.sqrt(longest.windows / o.windows))
        motion = None
        if c := o.carrier:
            wave_m, bend_m = fading.wave_m, RADIO_SPEED_M_S * o.misfit_s
            phase_m2 = (wave_m * c.phase_sigma_cycles) ** 2 + LEAST_PHASE_M**2 + (BENT_PHASE * bend_m) ** 2
            phase_m2 += ECHO_CORRELATION * (wave_m / (2 * math.pi)) ** 2 * fading.depth
            rate_m2_s2 = (
                (wave_m * c.frequency_sigma_hz) ** 2
                + LEAST_DOPPLER_M_S**2
                + (BENT_DOPPLER_PER_S * bend_m) ** 2
            )
            rate_m2_s2 += ECHO_CORRELATION * wave_m**2 * fading.stir_hz2
            motion = Motion(
                c.at_s,
                -wave_m * c.frequency_hz,
                rate_m2_s2,
                1.0,
                Phase(-wave_m * c.phase_cycles, phase_m2, c.arc),
            )
        fading_m2 = fading.spread_m2 / 2 if fading.spread_m2 > ECHO_SPREAD_M[0] ** 2 else 0.0
        return (
            RADIO_SPEED_M_S * o.delay_s,
            (RADIO_SPEED_M_S * sigma_s) ** 2 + LEAST_DELAY_M**2,
            fading_m2,
            motion,
        )

    def _matched(
        self, o: Observation, run: Run, covariance: np.ndarray, speed_m_s: float
    ) -> tuple[float, float, float, Motion | None]:
        profile, spread_m = self._profiles[o.station], float(self._spreads_m[o.station])
        range_m, variance_m2 = run.match(covariance, _slope_m(o) - profile.mean_m, 3 * spread_m + 30)
        fading_m2 = MATCH_DOUBT * variance_m2 + spread_m**2 * (
            MATCH_SPREADS**2 + THIN_SPREADS**2 / (1 + profile.fresh) ** 2 * (speed_m_s > 0)
        )
        first_m = self._firsts_m.get(o.station, 0.0) - 0.06 * spread_m if profile.pool else -0.5 * spread_m
        motion = self._doppler.measure(
            o, run.first_ray(range_m, covariance, first_m), self._fading[o.station].wave_m, speed_m_s
        )
        return range_m + _carried_m(o), variance_m2 + 1.0, fading_m2, motion

    def pool(self, placements: Sequence[Placement | None]) -> None:
        """One for each of the last readings; None for one that the track could not place."""
        for (o, run), placement in zip(self._waiting, placements, strict=True):
            if run and placement and (profile := self._profiles.get(o.station)):
                profile.add(run, Placement(placement.range_m - _carried_m(o), placement.fresh), _slope_m(o))
        self._waiting = []

    def echoes(self, masts: Sequence[Mapping[int, float]]) -> Echoes:
        """`masts` holds, for each mast, where the track expects its stations against each other."""
        arrivals, misfits = [], {}
        for mast in masts:
            members = []
            for station, expected_m in mast.items():
                if (profile := self._profiles.get(station)) is None:
                    arrivals.append(Arrival((station,), (1.0,), 0.0, 0.0))
                elif (pool := profile.pool) and (edge := profile.edge):
                    members.append(
                        Member(
                            station, expected_m, float(self._spreads_m[station]), profile.fresh, pool, edge
                        )
                    )
            misfits |= misfits_m(members)
            if members := [m for m in members if m.station not in misfits]:
                arrival = mast_arrival(
                    members, self._profiles[members[0].station].basis, self._doppler.no_direct_ray
                )
                first_m = arrival.beyond_m + float(np.dot(arrival.shares, [m.expected_m for m in members]))
                self._firsts_m |= {m.station: first_m - m.expected_m for m in members}
                arrivals.append(arrival)
        bends_m = [
            0.0 if s in self._profiles or f.dominated else f.bend_m for s, f in enumerate(self._fading)
        ]
        return Echoes(
            tuple(arrivals),
            misfits,
            np.sqrt([f.spread_m2 for f in self._fading]),
            np.array(bends_m),
            np.sqrt([f.reference_m2 for f in self._fading]),
        )

    def delay_profiles(self, at_s: float) -> list[DelayProfile]:
        """Where one ray dominates nothing is pooled, so the latest run stands in."""
        found = []
        for station in sorted(self._heard):
            if profile := self._profiles.get(station):
                edge, first_m = profile.edge, self._firsts_m.get(station)
            else:
                run = Run((latest := self._fading[station].latest).snapshots)
                edge, first_m = find_edge(run.pool(_slope_m(latest)), run.basis), 0.0
            if edge and first_m is not None:
                found.append(DelayProfile(station, at_s, DELAYS_M, edge.spectrum, first_m))
        return found


def _carried_m(o: Observation) -> float:
    """From the middle of the run, for which its snapshots stand, to the observation's time."""
    return RADIO_SPEED_M_S * o.rate * (o.at_s - o.snapshots.at_s)


def _slope_m(o: Observation) -> float:
    return RADIO_SPEED_M_S * o.delay_s - _carried_m(o)
