"""Simulated ranges with the faults of real radios, as rows of (time, a, b, range)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

ROOM_M = np.array([(0, 0, 2.5), (20, 0, 2.5), (20, 15, 2.5), (0, 15, 2.5), (10, -3, 2.5), (9, 18, 2.5)])
Row = tuple[float | None, str, str, float]


@dataclass(frozen=True, slots=True)
class Radios:
    noise_m: float = 0.03
    lasting_m: float = 0.08  # of each link
    own_m: float = 0.02  # of each radio
    offset_m: float = 0.0
    scale: float = 1.0
    walled: float = 0.0  # the share of links behind a wall
    wall_m: float = 1.0
    wild: float = 0.0  # the share of samples that are nonsense

    def measure(
        self, lengths_m: np.ndarray, a: np.ndarray, b: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """`a` and `b` number each sample's nodes."""
        shape = (max(a.max(), b.max()) + 1,) * 2
        walls_m = rng.exponential(self.wall_m, shape) * (rng.uniform(size=shape) < self.walled)
        own_m = rng.normal(0, self.own_m, shape[0])
        biases_m = rng.normal(self.offset_m, self.lasting_m, shape) + walls_m + own_m + own_m[:, None]
        wild_m = rng.uniform(1, 60, len(a)) * (rng.uniform(size=len(a)) < self.wild)
        return rng.normal(self.scale * lengths_m + biases_m[a, b] + wild_m, self.noise_m)


def standing(
    anchors_m: np.ndarray,
    radios: Radios,
    nodes: int,
    repeats: int,
    rng: np.random.Generator,
    linked: bool = True,
) -> tuple[np.ndarray, Iterator[Row]]:
    """Nodes T0, T1 … in the room, and their ranges to anchors A0, A1 … and, if `linked`, to each other."""
    count, axes = anchors_m.shape
    points_m = np.vstack([anchors_m, rng.uniform((1, 1, 0.3), (19, 14, 1.5), (nodes, 3))[:, :axes]])
    names = [f"A{k}" for k in range(count)] + [f"T{k}" for k in range(nodes)]
    pairs = [(a, b) for a in range(count, count + nodes) for b in range(a if linked else count)]
    a, b = np.tile(np.array(pairs).T, repeats)
    ranges_m = radios.measure(np.linalg.norm(points_m[a] - points_m[b], axis=1), a, b, rng)
    return points_m[count:], (
        (None, names[i], names[j], r) for i, j, r in zip(a, b, ranges_m.tolist(), strict=True)
    )


def walk_m(times_s: np.ndarray) -> np.ndarray:
    """Loops through the room at about walking pace, a metre above the floor."""
    return np.column_stack(
        [10 + 8 * np.sin(times_s / 7), 7.5 + 6 * np.sin(times_s / 5 + 1), np.ones(len(times_s))]
    )


def walking(
    anchors_m: np.ndarray, radios: Radios, rate_hz: float, seconds: float, rng: np.random.Generator
) -> Iterator[Row]:
    """A tag that polls its anchors in turn, and misses one answer in ten."""
    count, axes = anchors_m.shape
    turns = np.flatnonzero(rng.uniform(size=round(rate_hz * seconds / 0.9)) < 0.9)
    times_s, b = np.round(turns * 0.9 / rate_hz, 4), turns % count
    lengths_m = np.linalg.norm(walk_m(times_s)[:, :axes] - anchors_m[b], axis=1)
    ranges_m = radios.measure(lengths_m, np.full(len(b), count), b, rng)
    return ((t, "tag", f"A{j}", r) for t, j, r in zip(times_s.tolist(), b, ranges_m.tolist(), strict=True))


def anchors_text(anchors_m: np.ndarray) -> str:
    rows = (",".join([f"A{k}", *map(str, point_m)]) for k, point_m in enumerate(anchors_m.tolist()))
    return "\n".join([",".join(["name", *"xyz"[: anchors_m.shape[1]]]), *rows, ""])


def ranges_text(rows: Iterator[Row]) -> str:
    return "time,a,b,range_m\n" + "".join(
        f"{'' if t is None else t},{a},{b},{r:.3f}\n" for t, a, b, r in rows
    )
