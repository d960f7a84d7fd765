"""Every node at every time: tags by their own tracker, and the rest of the network round by round."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from fusion.network.cleaning import repeats
from fusion.network.cleaning.distortion import Distortion
from fusion.network.cleaning.rounds import Rounds, gather, near_enough
from fusion.network.links import Links
from fusion.network.moving import tag
from fusion.network.moving.motion import Follower
from fusion.network.standing.drgd import Traffic
from fusion.network.standing.placing import Method

Progress = Callable[[float], None]


@dataclass(frozen=True, slots=True)
class Liar:
    step: int
    a: int
    b: int
    range_m: float
    fitted_m: float


@dataclass(slots=True)
class History:
    """Arrays are by time, and then by node, without the anchors."""

    points_m: np.ndarray
    radii95_m: np.ndarray
    statuses: np.ndarray
    liars: list[Liar] = field(default_factory=list)
    distortions: list[Distortion] = field(default_factory=list)  # of each tag and round
    strained: bool = False
    traffic: Traffic = field(default_factory=Traffic)

    def name_liars(self, steps: np.ndarray, liars: Links, fitted_m: np.ndarray) -> None:
        columns = steps, liars.a, liars.b, liars.ranges_m, fitted_m
        self.liars += [Liar(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]

    @property
    def distortion(self) -> Distortion:
        pairs = [(d.offset_m, d.scale) for d in self.distortions or [Distortion()]]
        return Distortion(*np.median(pairs, axis=0).tolist())


def _follow(
    history: History,
    rounds: Rounds,
    columns: np.ndarray,
    moments_s: np.ndarray,
    follower: Follower,
    progress: Progress,
) -> None:
    """Fill in these nodes' columns."""
    nodes = columns + rounds.links.nodes - history.statuses.shape[1]
    steps = np.searchsorted(moments_s, rounds.times_s)
    rows = []
    for number, step in enumerate(steps):
        links = repeats.reduced(rounds.at(number))
        placing = follower.step(links)
        rows.append((placing.points_m[nodes], placing.radii95_m[nodes], placing.statuses[nodes]))
        if len((liars := links.only(placing.lying)).a):
            history.name_liars(
                np.full(len(liars.a), step), liars, liars.ranges_m + liars.lines(placing.points_m)[1]
            )
        history.distortions.append(placing.distortion)
        history.strained |= placing.strained
        history.traffic.rounds += placing.traffic.rounds
        history.traffic.messages += placing.traffic.messages
        progress((number + 1) / len(steps))
    points_m, radii_m, statuses = (np.array(part) for part in zip(*rows, strict=True))
    if rounds.polled:
        points_m, radii_m, statuses, steps = _between_rounds(rounds, points_m, radii_m, statuses, moments_s)
    cells = np.ix_(steps, columns)
    history.points_m[cells], history.radii95_m[cells], history.statuses[cells] = points_m, radii_m, statuses


def _between_rounds(
    rounds: Rounds, points_m: np.ndarray, radii_m: np.ndarray, statuses: np.ndarray, moments_s: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Straight from round to round. A node may have turned on the way, so its radius allows for that."""
    steps = np.flatnonzero(near_enough(rounds.times_s, moments_s, rounds.period_s))
    places = np.interp(moments_s[steps], rounds.times_s, np.arange(len(rounds.times_s)))
    before, after, shares = np.floor(places).astype(int), np.ceil(places).astype(int), places % 1
    moves_m = np.linalg.norm(np.nan_to_num(np.diff(points_m, axis=0, append=points_m[-1:])), axis=2)
    radii_m = np.hypot(radii_m, np.maximum(moves_m, np.roll(moves_m, 1, axis=0)) / 2)
    return (
        points_m[before] + shares[:, None, None] * (points_m[after] - points_m[before]),
        np.maximum(radii_m[before], radii_m[after]),
        np.where(statuses[before] == "ok", statuses[after], statuses[before]),
        steps,
    )


def place_all(
    links: Links,
    steps: np.ndarray,
    moments_s: np.ndarray,
    anchors_m: np.ndarray,
    method: Method,
    rng: np.random.Generator,
    progress: Progress,
) -> History:
    """The anchors are the first nodes. `steps` is sorted, and gives each link's place in `moments_s`."""
    count, axes = anchors_m.shape
    free, least = np.arange(links.nodes) >= count, method.least_links(axes)
    shape = len(moments_s), links.nodes - count
    history = History(np.full((*shape, axes), np.nan), np.full(shape, np.nan), np.empty(shape, object))
    history.statuses[:] = "cut_off"  # np.full would copy the word for each cell
    kept = repeats.usable(links, free, least)
    links, steps = links.only(kept), steps[kept]
    links = replace(links, ranges_m=np.maximum(links.ranges_m, 0))
    highs, lows, rest = np.maximum(links.a, links.b), np.minimum(links.a, links.b), free.copy()
    tags = (
        free
        & (links.graph @ free == 0)
        & (links.graph @ ~free >= least)
        & (len(moments_s) >= tag.LEAST_ROUNDS)
    )
    order = np.argsort(highs, kind="stable")
    starts = np.searchsorted(highs[order], np.arange(links.nodes + 1))
    for node in np.flatnonzero(tags):
        rows = order[starts[node] : starts[node + 1]]
        own, times_s = replace(links.only(rows), a=highs[rows], b=lows[rows]), moments_s[steps[rows]]
        rounds = gather(times_s, own, least)
        if len(rounds.times_s) < tag.LEAST_ROUNDS or (method.distributed and not rounds.polled):
            continue
        way = tag.track(times_s, own, rounds, anchors_m, moments_s, method, rng)
        cells, liars = np.s_[:, node - count], rows[way.lying]
        history.points_m[cells], history.radii95_m[cells] = way.points_m, way.radii95_m
        history.statuses[cells], rest[node] = way.statuses, False
        history.name_liars(steps[liars], links.only(liars), way.fitted_m[way.lying])
        history.distortions.append(way.distortion)
        history.strained |= way.strained
        progress(1 - rest.sum() / free.sum())
    if (rows := rest[highs] | ~free[highs])[free[highs]].any():
        done = 1 - rest.sum() / free.sum()
        start_m = np.vstack([anchors_m, np.full((shape[1], axes), np.nan)])
        _follow(
            history,
            gather(moments_s[steps[rows]], links.only(rows), least),
            np.flatnonzero(rest[count:]),
            moments_s,
            Follower(free, start_m, method, rng),
            lambda share: progress(done + share * (1 - done)),
        )
    history.liars.sort(key=lambda liar: liar.step)
    return history
