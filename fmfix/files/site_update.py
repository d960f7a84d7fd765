"""Put a new choice of stations into a site file, and keep all else that its user has written there."""

import math
import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from fmfix.files.site import comment_lines, site_from, station_lines
from fusion.site import Ground, Site, Station
from hardware.errors import InputError
from receiver.schedule import plan_schedule

SAME_PLACE_M = 50.0  # lists round a tower's place by less
FILTER_M = 12.0  # what a tuner's filter may add to a bias once the station lies elsewhere in its tuning
RETUNED_HZ = 100e3
HEADER = re.compile(r"\s*\[")
STATION_HEADER = re.compile(r"""\s*\[\[\s*["']?station["']?\s*\]\]""")
# The comments that plan wrote, which a new plan outdates.
PLANNED = re.compile(
    r"# (Planned by fmfix from .*\.|\d+ stations on \d+ masts in .*\.|Along the route's .*\."
    r"|\[[#+.]+\]|# is an error .*\.|\d+ km away, bearing .*(larger|drown it))"
)


@dataclass(frozen=True, slots=True)
class SiteUpdate:
    text: str
    changes: list[str]


def _offset_hz(site: Site, station: Station, rate_hz: float) -> float:
    centres_hz = plan_schedule(site.channels_hz, rate_hz).centres_hz
    return min((station.frequency_hz - centre_hz for centre_hz in centres_hz), key=abs)


def _carried_over(old: Station, new: Station, former: Site, planned: Site, rate_hz: float) -> Station:
    """The user's name stays. So do the place and the bias, as far as they still hold."""
    if math.hypot(*Ground(old.place, 0.0).point_m(new.place.lat, new.place.lon)) > SAME_PLACE_M:
        return replace(new, name=old.name)
    old = replace(old, pi=new.pi or old.pi)
    if abs(_offset_hz(former, old, rate_hz) - _offset_hz(planned, new, rate_hz)) < RETUNED_HZ:
        return old
    if old.bias_sigma_m is None:  # it was measured with a splitter, and so is the filter's alone
        return replace(old, bias_m=0.0)
    return replace(old, bias_sigma_m=round(math.hypot(old.bias_sigma_m, FILTER_M), 2))


def _tables(text: str) -> list[list[str]]:
    """The lines before the first table, and those of each table with the comments just above it."""
    tables: list[list[str]] = [[]]
    for line in text.split("\n"):
        if HEADER.match(line):
            above: list[str] = []
            while tables[-1] and tables[-1][-1].lstrip().startswith("#"):
                above.insert(0, tables[-1].pop())
            tables.append(above)
        if not PLANNED.fullmatch(line.strip()):
            tables[-1].append(line)
    return tables


def _rewritten(lines: list[str], old: Station, new: Station) -> list[str]:
    """A value that has changed stays as a comment, with whatever stood beside it."""
    before, after = ({line.split()[0]: line for line in station_lines(each)[1:]} for each in (old, new))
    changed = [key for key in before | after if before.get(key) != after.get(key)]
    lines = [
        f"# Formerly: {line}" if line.partition("=")[0].strip(" \t\"'") in changed else line for line in lines
    ]
    end = max(k for k, line in enumerate(lines) if line.strip()) + 1
    return [*lines[:end], *(after[key] for key in changed if key in after), *lines[end:]]


def updated(
    path: Path, text: str, former: Site, planned: Site, heading: str, notes: Sequence[str], rate_hz: float
) -> SiteUpdate:
    """`text` is the file's, which holds `former`. `notes` has a comment for each planned station."""
    planned, tables = replace(planned, finds=former.finds), _tables(text)
    if sum(any(map(STATION_HEADER.match, table)) for table in tables) != len(former.stations):
        raise InputError(
            f"{path}: has its stations in one list; write each under [[station]], or plan afresh"
        )
    news = {new.frequency_hz: (new, note) for new, note in zip(planned.stations, notes, strict=True)}
    lines, changes, olds, names = comment_lines(heading), [], iter(former.stations), set[str]()
    for table in tables:
        if not any(map(STATION_HEADER.match, table)):
            lines += table
        elif (old := next(olds)).frequency_hz in news:
            new, note = news.pop(old.frequency_hz)
            new = _carried_over(old, new, former, planned, rate_hz)
            lines += [*comment_lines(note), *_rewritten(table, old, new)]
            names.add(new.name)
            if new.place != old.place:
                changes.append(f'"{old.name}" is listed at another place, so any bias of it is void')
        else:
            lines += [
                "# Left out by plan --update:",
                *(f"# {line}" if line.strip() else "" for line in table),
            ]
            changes.append(f'"{old.name}" is left out')
    names |= {find.name for find in former.finds}
    for new, note in news.values():
        new = replace(new, name=f"{new.name} {new.frequency_hz / 1e6:g}") if new.name in names else new
        lines += ["", *comment_lines(note), *station_lines(new)]
        changes.append(f'"{new.name}" is new')
    text = re.sub(r"\n{3,}", "\n\n", "\n".join(lines)).rstrip() + "\n"
    site_from(path, tomllib.loads(text))
    return SiteUpdate(text, changes)
