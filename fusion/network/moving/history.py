"""Every node at every time: tags by their own tracker, and the rest of the network round by round."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from fusion.network.cleaning.distortion import Distortion
from fusion.network.cleaning.rounds import Rounds, gather, near_enough, reduced, usable
from fusion.network.links import Links
from fusion.network.moving import tag
from fusion.network.standing.drgd import Traffic
from fusion.network.standing.locate import locate
from fusion.network.standing.placing import Method, Placing

MOMENTUM = 0.5  # the published start: half of the last step again
LEAP = 0.2  # of a typical range
STILL_SIGMAS = 3.5
RADIUS_SIGMAS = 2.0  # the fewest that a 95 % radius can be

Progress = Callable[[float], None]


class Follower:
    def __init__(
        self, free: np.ndarray, anchors_m: np.ndarray, method: Method, rng: np.random.Generator
    ) -> None:
        self._free, self._method, self._rng = free, method, rng
        self._last_m, self._step_m = anchors_m, np.zeros(anchors_m.shape)
        self._radii_m = np.where(free, np.nan, 0.0)
        self._moving = np.zeros(len(free), bool)
        self._sigma_m = 0.0  # of a typical link at the last step
        self._graph: sparse.csr_array | None = None

    def _nearest(self, links: Links, start_m: np.ndarray) -> Placing | None:
        """The solution nearest to the last, if the same links fit it as well, and no node has leapt."""
        if self._graph is None or (self._graph != links.graph).nnz or not self._sigma_m:
            return None
        placing = locate(links, self._free, start_m, replace(self._method, search=False), self._rng)
        placed = np.isfinite(placing.radii95_m)
        moves_m = np.linalg.norm(placing.points_m - self._last_m, axis=1)[placed]
        smooth = np.median(placing.sigmas_m) < 2 * self._sigma_m and (moves_m < LEAP * links.typical_m).all()
        return placing if smooth and np.isfinite(self._radii_m[placed]).all() else None

    def step(self, links: Links) -> Placing:
        start_m = self._last_m + MOMENTUM * self._step_m
        placing = self._nearest(links, start_m) or locate(links, self._free, start_m, self._method, self._rng)
        self._graph = links.graph
        if (lost := np.isnan(placing.radii95_m)).any():
            placing = self._with_still(
                placing.distortion.removed(links),
                lost,
                np.where(lost[:, None], start_m, placing.points_m),
                placing,
            )
        known = np.isfinite(placing.radii95_m)
        self._step_m = np.nan_to_num(placing.points_m - self._last_m) * known[:, None]
        self._moving |= np.linalg.norm(self._step_m, axis=1) > 1.5 * np.hypot(
            self._radii_m, placing.radii95_m
        )
        self._last_m = np.where(known[:, None], placing.points_m, self._last_m)
        self._radii_m = np.where(known, placing.radii95_m, self._radii_m)
        if (~lost & self._free).any():
            self._sigma_m = float(np.median(placing.sigmas_m))
        return placing

    def _sigmas_off(self, links: Links, points_m: np.ndarray, radii_m: np.ndarray) -> np.ndarray:
        """NaN where an end has no known place."""
        sigmas_m = links.weights**-0.5 if self._method.stated else self._sigma_m + 1e-300
        slack_m = np.hypot(sigmas_m, np.hypot(radii_m[links.a], radii_m[links.b]) / RADIUS_SIGMAS)
        return np.abs(links.lines(points_m)[1]) / slack_m

    def _still(self, links: Links, lost: np.ndarray, points_m: np.ndarray, radii_m: np.ndarray) -> np.ndarray:
        """The lost nodes that were never seen to move, less the fewest that explain every changed range."""
        still = lost & ~self._moving & np.isfinite(radii_m) & (links.graph.sum(axis=1) > 0)
        changed = self._sigmas_off(links, points_m, radii_m) > STILL_SIGMAS
        while True:
            placed = still | ~lost
            blame = links.per_node(changed & placed[links.a] & placed[links.b]) * still
            if not blame.any():
                return still
            still &= blame < blame.max()

    def _with_still(self, links: Links, lost: np.ndarray, start_m: np.ndarray, alone: Placing) -> Placing:
        """Where this step's ranges are too few, nodes that stand still act as anchors."""
        radii_m = np.where(lost, self._radii_m, alone.radii95_m)
        still = self._still(links, lost, np.where(lost[:, None], self._last_m, start_m), radii_m)
        if not still.any():
            return alone
        start_m[still] = self._last_m[still]
        again = locate(links, lost & ~still, start_m, self._method, self._rng)
        alone.traffic.rounds += again.traffic.rounds
        alone.traffic.messages += again.traffic.messages
        found = again.statuses == "ok"
        radii_m[lost & ~still] = np.where(found, 0.0, np.nan)[lost & ~still]
        off = self._sigmas_off(links, again.points_m, radii_m)
        if (off[(lost[links.a] | lost[links.b]) & ~again.lying] > STILL_SIGMAS).any():
            return alone  # one of them has moved after all
        # These anchors have errors of their own, which pass on to whatever hangs on them.
        radii_m[found] = again.radii95_m[found] + 2 * radii_m[still].max()
        placed = found | still & (links.only(off <= STILL_SIGMAS).graph.sum(axis=1) >= start_m.shape[1])
        return replace(
            alone,
            points_m=np.where(placed[:, None], again.points_m, alone.points_m),
            radii95_m=np.where(placed, radii_m, alone.radii95_m),
            statuses=np.where(placed, "ok", alone.statuses),
        )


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
        links = reduced(rounds.at(number))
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
    kept = usable(links, free, least)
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
