"""Move listed places from another datum to WGS84, with pyproj, which is an extra."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hardware.errors import InputError

log = logging.getLogger(__name__)

NAMES = {"1942": "EPSG:4179", "42": "EPSG:4179", "PULKOVO1942": "EPSG:4179", "WGS84": "EPSG:4326"}
LIKE_WGS84 = re.compile(r"|WGS(19)?84|EPSG4326|ETR[SF].*|EUREF.*|GRS80|NAD83|GDA\d+|1992|2000")  # to 2 m


def transformer(datum: str) -> Any:
    """From longitude and latitude. Raises ImportError without pyproj, and ValueError for an unknown name."""
    import pyproj

    try:
        source = pyproj.CRS(NAMES.get(re.sub(r"\W", "", datum.upper()), datum.upper()))
    except pyproj.exceptions.CRSError:
        raise ValueError(datum) from None
    if not source.is_geographic:
        raise ValueError(datum)
    return pyproj.Transformer.from_crs(source, "EPSG:4326", always_xy=True)


def in_wgs84(path: Path, places: Sequence[tuple[float, float, str]]) -> list[tuple[float, float]]:
    """Of latitudes and longitudes that each name their own datum."""
    found = [(lat, lon) for lat, lon, _ in places]
    for datum in sorted({datum for _, _, datum in places}):
        if LIKE_WGS84.fullmatch(re.sub(r"\W", "", datum.upper())):
            continue
        rows = [k for k, place in enumerate(places) if place[2] == datum]
        kept = (
            f"{path}: {len(rows)} records on the datum {datum} are taken as WGS84, and may be 100 m"
            " or more off"
        )
        try:
            move = transformer(datum)
        except ImportError:
            log.warning("%s", InputError.of_missing(f"{kept}; converting them", "pyproj"))
        except ValueError:
            log.warning("%s; fmfix does not know it, so write its EPSG code in that column", kept)
        else:
            log.info("%s: moved %d records from the datum %s to WGS84", path, len(rows), datum)
            for k in rows:
                found[k] = move.transform(*found[k][::-1])[::-1]
    return found
