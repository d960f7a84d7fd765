"""Move listed places from another datum to WGS84, with pyproj, which is an extra."""

import logging
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hardware.errors import InputError

log = logging.getLogger(__name__)

# Each is tried in turn. Poland and its neighbours adjusted Pulkovo 1942 anew, and kept its name.
PULKOVO = ("EPSG:4179", "EPSG:4284")
NAMES = {"1942": PULKOVO, "42": PULKOVO, "PULKOVO1942": PULKOVO, "SK42": PULKOVO[1:], "WGS84": ("EPSG:4326",)}
LIKE_WGS84 = re.compile(r"|WGS(19)?84|EPSG4326|ETR[SF].*|EUREF.*|GRS80|NAD83|GDA\d+|1992|2000")  # to 2 m


def _plain(datum: str) -> str:
    return re.sub(r"\W", "", datum.upper())


def _shifted(datum: str, places: np.ndarray) -> np.ndarray:
    """Rows of lat and lon. One that lies outside the datum's area is not a number.

    Raises ImportError without pyproj, and ValueError for an unknown name.
    """
    from pyproj import CRS
    from pyproj.exceptions import CRSError
    from pyproj.transformer import TransformerGroup

    moved = np.full(places.shape, np.nan)
    for name in NAMES.get(_plain(datum), (datum.upper(),)):
        try:
            source = CRS(name)
        except CRSError:
            raise ValueError(datum) from None
        if not source.is_geographic:
            raise ValueError(datum)
        with warnings.catch_warnings(action="ignore"):  # that a finer grid could be downloaded
            ways = TransformerGroup(source, "EPSG:4326", always_xy=True, allow_ballpark=False).transformers
        # Left to itself, PROJ shifts by nothing outside a datum's area, or by the wrong country's figures.
        for way in sorted(ways, key=lambda way: (way.accuracy < 0, way.accuracy)):
            rows = np.isnan(moved[:, 0]) & _inside(way.area_of_use, places)
            moved[rows] = np.column_stack(way.transform(places[rows, 1], places[rows, 0])[::-1])
    return moved


def _inside(area: Any, places: np.ndarray) -> np.ndarray:
    lats, lons = places.T
    if area is None:
        return np.zeros(len(places), bool)
    return (
        (area.south <= lats)
        & (lats <= area.north)
        & ((lons - area.west) % 360 <= ((area.east - area.west) % 360 or 360))
    )


def in_wgs84(path: Path, places: Sequence[tuple[float, float, str]], given: str = "") -> list[list[float]]:
    """Of latitudes and longitudes that each name their own datum. `given` is that of those that name none."""
    found, datums = (
        np.array([place[:2] for place in places]),
        np.array([place[2] or given for place in places]),
    )
    if given and all(place[2] for place in places):
        log.warning("%s: every record names its own datum, so --datum is not used", path)
    for datum in sorted(set(datums.tolist())):
        if LIKE_WGS84.fullmatch(_plain(datum)):
            continue
        rows = np.flatnonzero(datums == datum)
        kept = f"records on the datum {datum} are taken as WGS84, and may be 100 m or more off"
        try:
            moved = _shifted(datum, found[rows])
        except ImportError:
            if datum == given:
                raise InputError.of_missing("--datum", "pyproj") from None
            log.warning("%s", InputError.of_missing(f"{path}: {len(rows)} {kept}; converting them", "pyproj"))
        except ValueError:
            if datum == given:
                raise InputError(
                    f"--datum {datum}: is no datum of latitudes and longitudes; give one like NAD27,"
                    " ED50 or EPSG:4277"
                ) from None
            log.warning(
                "%s: %d %s; fmfix does not know it, so write its EPSG code in that column",
                path,
                len(rows),
                kept,
            )
        else:
            known = np.isfinite(moved[:, 0])
            found[rows[known]] = moved[known]
            if known.any():
                log.info("%s: moved %d records from the datum %s to WGS84", path, known.sum(), datum)
            if not known.all():
                log.warning(
                    "%s: %d %s, because they lie outside its area; check the datum",
                    path,
                    (~known).sum(),
                    kept,
                )
    return found.tolist()
