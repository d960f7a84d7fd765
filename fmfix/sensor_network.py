"""The public function that locates a sensor network, and what it returns."""

import logging
import math
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Literal

import numpy as np

from fmfix.files.network import Survey, read_survey
from fusion.network.drgd import MOST_NODES
from fusion.network.locate import Method
from fusion.network.motion import Follower
from fusion.network.placing import Placing
from hardware.errors import InputError

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True, kw_only=True)
class Node:
    """Only "anchor" and "ok" have a position: x, y and perhaps z in metres, or else lat and lon."""

    name: str
    status: Literal["anchor", "ok", "too_few_links", "cut_off", "ambiguous"]
    x: float | None = None
    y: float | None = None
    z: float | None = None
    lat: float | None = None
    lon: float | None = None
    radius95_m: float | None = None
    time: float | str | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class RejectedLink:
    a: str
    b: str
    range_m: float
    fitted_m: float
    time: float | str | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class NetworkResult:
    nodes: tuple[Node, ...]  # each node, at each time
    rejected: tuple[RejectedLink, ...]
    rounds: int  # of the distributed method; otherwise 0
    messages: int


def _nodes(survey: Survey, placing: Placing, time: float | str | None) -> list[Node]:
    nodes = []
    for name, status, point_m, radius_m in zip(
        survey.names, placing.statuses, placing.points_m, placing.radii95_m.tolist(), strict=True
    ):
        place: dict[str, float] = {}
        if math.isfinite(radius_m):
            axes, values = (
                (("lat", "lon"), survey.ground.lat_lon(point_m))
                if survey.ground
                else ("xyz", point_m.tolist())
            )
            digits = 12 if survey.ground else 9
            place = {axis: round(value, digits) + 0.0 for axis, value in zip(axes, values, strict=False)}
            # The radius covers the rounding of the position too.
            place["radius95_m"] = radius_m and float(f"{max(radius_m, 2e-7 if survey.ground else 2e-9):.3g}")
        nodes.append(Node(name=name, status=status, time=time, **place))
    return nodes


def solve_survey(survey: Survey, method: str, robust: bool, seed: int) -> tuple[NetworkResult, Placing]:
    """Also the last step as arrays, to draw."""
    if method not in ("central", "drgd"):
        raise InputError(f"method = {method!r}; it must be central or drgd")
    if method == "drgd" and len(survey.names) > MOST_NODES:
        raise InputError(
            f"drgd is simulated for at most {MOST_NODES} nodes, not {len(survey.names)}; use the default"
            " method"
        )
    free = np.isnan(survey.anchors_m[:, 0])
    follower = Follower(
        free, survey.anchors_m, Method(method == "drgd", robust, survey.stated), np.random.default_rng(seed)
    )
    nodes, rejected, rounds, messages, strained = [], [], 0, 0, False
    for time, links in survey.steps:
        placing = follower.step(links)
        nodes += _nodes(survey, placing, time)
        liars = links.only(placing.lying)
        for a, b, range_m, miss_m in zip(
            liars.a, liars.b, liars.ranges_m.tolist(), liars.lines(placing.points_m)[1].tolist(), strict=True
        ):
            rejected.append(
                RejectedLink(
                    a=survey.names[a],
                    b=survey.names[b],
                    range_m=range_m,
                    fitted_m=round(range_m + miss_m, 6),
                    time=time,
                )
            )
        rounds, messages = rounds + placing.traffic.rounds, messages + placing.traffic.messages
        strained |= placing.strained
    if strained and not robust:
        log.warning("some ranges miss by more than the noise explains; --robust finds links that lie")
    return (
        NetworkResult(nodes=tuple(nodes), rejected=tuple(rejected), rounds=rounds, messages=messages),
        placing,
    )


def locate_network(
    anchors: str | PathLike[str],
    ranges: str | PathLike[str],
    *,
    method: Literal["central", "drgd"] = "central",
    robust: bool = False,
    seed: int = 0,
) -> NetworkResult:
    """Every node's position, from a file of anchors and a file of ranges. Bad input raises InputError."""
    return solve_survey(read_survey(Path(anchors), Path(ranges)), method, robust, seed)[0]
