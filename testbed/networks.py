"""Simulated sensor networks, solved and scored against the truth."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import optimize

from fmfix.sensor_network import locate_network
from fmfix.simulator.random_networks import Synthetic, localizable, measure
from fusion.network.moving.history import Follower
from fusion.network.standing.locate import locate
from fusion.network.standing.placing import Method, Placing
from testbed.radios import Radios, Row, anchors_text, ranges_text, standing, walk_m, walking


def solved(
    net: Synthetic, distributed: bool = False, robust: bool = False, stated: bool = False, seed: int = 0
) -> Placing:
    return locate(
        net.links, net.free, net.anchors_m, Method(distributed, robust, stated), np.random.default_rng(seed)
    )


def errors_m(net: Synthetic, points_m: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points_m - net.truth_m, axis=1)[net.free]


def rmse_m(net: Synthetic, points_m: np.ndarray) -> float:
    return np.sqrt(np.mean(errors_m(net, points_m) ** 2))


def from_truth(net: Synthetic) -> np.ndarray:
    """The practical limit, by scipy's solver and none of ours."""

    def points_m(x: np.ndarray) -> np.ndarray:
        return np.vstack([net.truth_m[~net.free], x.reshape(-1, 2)])

    def misses(x: np.ndarray) -> np.ndarray:
        lengths_m = np.linalg.norm(points_m(x)[net.links.a] - points_m(x)[net.links.b], axis=1)
        return np.sqrt(net.links.weights) * (lengths_m - net.links.ranges_m)

    return points_m(optimize.least_squares(misses, net.truth_m[net.free].ravel(), method="lm").x)


def walk(speed: float, seed: int, steps: int = 15) -> Iterator[Synthetic]:
    """50 nodes that turn by up to a right angle each step, and bounce off the field's edges."""
    rng = np.random.default_rng(seed)
    net = localizable(6, 50, 2.0, 0.7, 0.0, rng)
    headings = rng.uniform(0, 2 * np.pi, 56)
    yield net
    for _ in range(steps):
        headings += rng.uniform(-np.pi / 2, np.pi / 2, 56)
        moves_m = (rng.uniform(0, speed, 56) * net.free)[:, None] * np.column_stack(
            [np.cos(headings), np.sin(headings)]
        )
        net = measure(2 - np.abs(2 - np.abs(net.truth_m + moves_m)), 6, 0.7, 0.0, rng)
        yield net


def followed_errors(speed: float, seed: int, distributed: bool) -> Iterator[np.ndarray]:
    follower = None
    for net in walk(speed, seed):
        follower = follower or Follower(
            net.free, net.anchors_m, Method(distributed), np.random.default_rng(0)
        )
        placing = follower.step(net.links)
        yield np.where(placing.statuses[net.free] == "ok", errors_m(net, placing.points_m), np.nan)


def lying_network(noise: float, seed: int) -> Synthetic:
    return localizable(
        3, 20, 6.0, 4.5, noise, np.random.default_rng(seed), liars=8 + seed % 3, least_links=10
    )


def saved(folder: str | Path, anchors_m: np.ndarray, rows: Iterator[Row]) -> tuple[Path, Path]:
    files = Path(folder, "anchors.csv"), Path(folder, "ranges.csv")
    files[0].write_text(anchors_text(anchors_m))
    files[1].write_text(ranges_text(rows))
    return files


def errors_and_radii_m(
    anchors_m: np.ndarray, radios: Radios, count: int, seed: int, robust: bool
) -> tuple[np.ndarray, np.ndarray]:
    rng, axes = np.random.default_rng(seed), anchors_m.shape[1]
    truth_m, rows = (
        standing(anchors_m, radios, count, 20, rng)
        if count
        else (np.empty(0), walking(anchors_m, radios, 20, 60, rng))
    )
    with tempfile.TemporaryDirectory() as folder:
        result = locate_network(*saved(folder, anchors_m, rows), robust=robust)
    nodes = [node for node in result.nodes if node.status != "anchor"]
    truth_m = truth_m if count else walk_m(np.array([node.time for node in nodes]))[:, :axes]
    found = np.array([(node.x, node.y, node.z, node.radius95_m) for node in nodes], float)
    return np.linalg.norm(found[:, :axes] - truth_m, axis=1), found[:, 3]
