"""The public function that locates a sensor network, and what it returns."""

import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np

from fmfix.arguments import File, check_type
from fmfix.files.network import LONGEST_M, Given, Survey, read_survey, table_text
from fusion.network.cleaning.distortion import Distortion
from fusion.network.least_squares import side_of
from fusion.network.moving.history import History, Progress, place_all
from fusion.network.standing.drgd import MOST_NODES
from fusion.network.standing.placing import Method
from hardware.errors import InputError, option

log = logging.getLogger(__name__)

Rows = Iterable[Any]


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
    offset_m: float = 0.0  # taken out: a measured range was `scale` times the true one, plus this
    scale: float = 1.0


@dataclass(frozen=True, slots=True, kw_only=True)
class Choices:
    method: str = "central"
    robust: bool = False
    seed: int = 0
    side: str | None = None
    height_m: float | None = None

    def check(self) -> None:
        check_type("seed", self.seed, int | np.integer, "a whole number")
        check_type("height_m", self.height_m, Real | None, "a number")
        if self.method not in ("central", "drgd"):
            raise InputError(f"method = {self.method!r}; it must be central or drgd")
        if self.side not in (None, "below", "above"):
            raise InputError(f"side = {self.side!r}; it must be below or above")
        if self.height_m is not None and not abs(self.height_m) <= LONGEST_M:
            raise InputError(f"height_m = {self.height_m}; give it in metres, like the anchors' z")


def _place(survey: Survey, point_m: list[float], radius_m: float) -> dict[str, float]:
    if not math.isfinite(radius_m):
        return {}
    if survey.ground:
        axes, values, digits = ["lat", "lon"], list(survey.ground.lat_lon(np.array(point_m))), 12
    else:
        axes, values, digits = ["x", "y", "z"], point_m, 9
    place = {axis: round(value, digits) + 0.0 for axis, value in zip(axes, values, strict=False)}
    # The radius covers the rounding of the position too.
    place["radius95_m"] = radius_m and float(f"{max(radius_m, 2e-7 if survey.ground else 2e-9):.3g}")
    return place


def each_node(survey: Survey, history: History) -> Iterator[Node]:
    """At each time."""
    count = len(survey.anchors_m)
    anchors = [_place(survey, point_m, 0.0) for point_m in survey.anchors_m.tolist()]
    for time, *columns in zip(
        survey.times, history.statuses, history.points_m, history.radii95_m, strict=True
    ):
        for name, place in zip(survey.names[:count], anchors, strict=True):
            yield Node(name=name, status="anchor", time=time, **place)
        for name, status, point_m, radius_m in zip(
            survey.names[count:], *(c.tolist() for c in columns), strict=True
        ):
            yield Node(name=name, status=status, time=time, **_place(survey, point_m, radius_m))


def rejected_links(survey: Survey, history: History) -> tuple[RejectedLink, ...]:
    return tuple(
        RejectedLink(
            a=survey.names[liar.a],
            b=survey.names[liar.b],
            range_m=liar.range_m,
            fitted_m=round(liar.fitted_m, 6),
            time=survey.times[liar.step],
        )
        for liar in history.liars
    )


def solve_survey(survey: Survey, choices: Choices, progress: Progress = lambda _: None) -> History:
    if choices.method == "drgd" and len(survey.names) > MOST_NODES:
        raise InputError(
            f"drgd is simulated for at most {MOST_NODES} nodes, not {len(survey.names)}; use the"
            f" default method"
        )
    links, anchors_m, side = survey.links, survey.anchors_m, None
    if choices.height_m is not None:
        heights_m = np.append(anchors_m[:, 2], np.full(links.nodes - len(anchors_m), choices.height_m))
        links, anchors_m = replace(links, rises_m=heights_m[links.a] - heights_m[links.b]), anchors_m[:, :2]
    elif side := side_of(
        anchors_m if survey.heard is None else anchors_m[survey.heard], choices.side == "above"
    ):
        if not choices.side:
            log.warning(
                "the anchors lie in or near a plane, so the nodes are placed below it unless the ranges show"
                f" otherwise; {option('side')} above or {option('height')} changes that"
            )
    elif choices.side:
        log.warning(
            f"the anchors do not lie in a plane with an underside, so {option('side')} changes nothing"
        )
    method = Method(choices.method == "drgd", choices.robust, survey.stated, side)
    rng = np.random.default_rng(choices.seed)
    history = place_all(links, survey.steps, survey.moments_s, anchors_m, method, rng, progress)
    if choices.height_m is not None:
        history.points_m = np.insert(history.points_m, 2, choices.height_m, axis=2)
    if history.strained and not choices.robust:
        log.warning(
            f"some ranges miss by more than the noise explains, so radii are wide; {option('robust')} finds"
            " links that lie"
        )
    if history.distortion != Distortion():
        log.info("all ranges share %s, which was taken out", _in_words(history.distortion))
    return history


def _in_words(distortion: Distortion) -> str:
    terms = [f"an offset of {distortion.offset_m:+.3g} m"] if distortion.offset_m else []
    if distortion.scale != 1:
        terms.append(f"a scale error of {distortion.scale - 1:+.2%}")
    return " and ".join(terms)


def _table(name: str, table: File | Rows, order: tuple[str, ...]) -> Path | Given:
    return Path(table) if isinstance(table, str | PathLike) else (Path(name), table_text(name, table, order))


def locate_network(
    anchors: File | Rows,
    ranges: File | Rows,
    *,
    method: Literal["central", "drgd"] = "central",
    robust: bool = False,
    seed: int = 0,
    side: Literal["below", "above"] | None = None,
    height_m: float | None = None,
) -> NetworkResult:
    """Every node's position, from a table of anchors and a table of ranges. Bad input raises InputError.

    Each is a file, a DataFrame, or rows: (name, x, y[, z]) and (a, b, range_m[, sigma_m[, time]]), or dicts
    with the files' headings. A plain array of anchors holds their coordinates, and names them by row number.

    Where the anchors lie in a plane, `side` says where the nodes are; they are below it unless told.
    `height_m` gives the z of all nodes, so that only x and y are sought.
    """
    choices = Choices(method=method, robust=robust, seed=seed, side=side, height_m=height_m)
    choices.check()
    tables = (
        _table("anchors", anchors, ("name", "x", "y", "z")),
        _table("ranges", ranges, ("a", "b", "range_m", "sigma_m", "time")),
    )
    survey = read_survey(*tables, in_plan=height_m is not None)
    history = solve_survey(survey, choices)
    return NetworkResult(
        nodes=tuple(each_node(survey, history)),
        rejected=rejected_links(survey, history),
        rounds=history.traffic.rounds,
        messages=history.traffic.messages,
        offset_m=history.distortion.offset_m,
        scale=history.distortion.scale,
    )
