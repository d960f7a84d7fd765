"""Measured links, and sums over them. Points are (node, axis); `free` marks all but the anchors."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Links:
    nodes: int
    a: np.ndarray
    b: np.ndarray
    ranges_m: np.ndarray
    weights: np.ndarray  # 1 / sigma²
    rises_m: np.ndarray | None = None  # where heights are known, and the points are in plan

    def only(self, kept: np.ndarray) -> "Links":
        rises_m = None if self.rises_m is None else self.rises_m[kept]
        return Links(self.nodes, self.a[kept], self.b[kept], self.ranges_m[kept], self.weights[kept], rises_m)

    def weighted(self, weights: np.ndarray) -> "Links":
        return replace(self, weights=weights)

    def around(self, chosen: np.ndarray) -> tuple[np.ndarray, "Links"]:
        """The chosen nodes with their neighbours, and their links in that numbering."""
        kept = chosen[self.a] | chosen[self.b]
        nodes, ends = np.unique(np.concatenate([self.a[kept], self.b[kept]]), return_inverse=True)
        a, b = ends.reshape(2, -1)
        return nodes, replace(self.only(kept), nodes=len(nodes), a=a, b=b)

    @cached_property
    def rises_m2(self) -> np.ndarray:
        return np.zeros(len(self.a)) if self.rises_m is None else self.rises_m**2

    @cached_property
    def ends(self) -> np.ndarray:
        return np.concatenate([self.a, self.b])

    @cached_property
    def others(self) -> np.ndarray:
        """For each of `ends`, the node across the link."""
        return np.concatenate([self.b, self.a])

    @cached_property
    def typical_m(self) -> float:
        return float(self.ranges_m.mean()) or 1.0

    @cached_property
    def graph(self) -> sparse.csr_array:
        """1 for each pair of neighbours, however often it was measured."""
        graph = sparse.csr_array(
            (np.ones(len(self.ends)), (self.ends, self.others)), (self.nodes, self.nodes)
        )
        graph.data[:] = 1
        return graph

    def widened(self, region: np.ndarray, within: np.ndarray, hops: int) -> np.ndarray:
        """The region with its neighbours, this many times over, never leaving `within`."""
        for _ in range(hops):
            region = within & (region | (self.graph @ region > 0))
        return region

    def lines(self, points_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each link's direction, from b to a, and by how much it is longer than measured."""
        lines_m = points_m.take(self.a, axis=0) - points_m.take(self.b, axis=0)
        lengths_m = np.sqrt(np.einsum("ek,ek->e", lines_m, lines_m) + self.rises_m2) + 1e-300
        return lines_m / lengths_m[:, None], lengths_m - self.ranges_m

    def costs(self, points_m: np.ndarray) -> np.ndarray:
        return self.weights * self.lines(points_m)[1] ** 2

    def per_node(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.a, values, self.nodes) + np.bincount(self.b, values, self.nodes)

    def pull(self, vectors: np.ndarray) -> np.ndarray:
        """Each link's vector, added at a and taken away at b."""
        return np.array(
            [np.bincount(self.a, v, self.nodes) - np.bincount(self.b, v, self.nodes) for v in vectors.T]
        ).T

    def gradient(self, points_m: np.ndarray) -> np.ndarray:
        units, misses_m = self.lines(points_m)
        return self.pull(units * (self.weights * misses_m)[:, None])


def sum_by(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The sum of the rows in each group."""
    columns = values.reshape(len(values), -1).T
    return np.array([np.bincount(groups, column, count) for column in columns]).T.reshape(
        count, *values.shape[1:]
    )
