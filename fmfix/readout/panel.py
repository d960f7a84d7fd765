"""The live panel on a terminal. Lines printed meanwhile scroll above it."""

import math
import time
from collections.abc import Iterable

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.panel import Panel
from rich.table import Table
from rich.text import Text

from fmfix.readout.formats import (
    course_text,
    leader_text,
    length_text,
    link_text,
    place_text,
    road_text,
    transmitter_text,
)
from fmfix.readout.safe import mast_label, printable
from fusion.fix import Fix, StationReport

DETAILED = 2  # mobiles; a larger fleet gets a line each
FRAME_ROWS, MOBILE_ROWS = 3, 6  # of the terminal, which the border and a mobile's other lines take
MOST_MOBILES = 128
GPS_ROWS = 2
TROUBLES = ("lost", "suspect")
GPS_STYLES = {
    "agrees": "black on green",
    "unchecked": "black on white",
    "lost": "bold black on yellow",
    "suspect": "bold white on red",
}


def _text(text: str, style: str = "") -> Text:
    return Text(printable(text), style)  # a bare string would be read as markup


def _number(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def _headline(fix: Fix, age_s: float | None) -> Text:
    if fix.status != "ok":
        since = "" if age_s is None else f" for {age_s:.0f} s"
        return Text.assemble((f"no fix{since}: ", "bold yellow"), _text(fix.reason or ""))
    speed, heading = course_text(fix)
    line = Text(place_text(fix.lat or 0.0, fix.lon or 0.0, fix.radius95_m or 0.0), "bold green")
    line.append(f"  {speed} m/s  heading {heading}  age {age_s:.0f} s", "not bold default")
    if where := road_text(fix):
        line.append(f"  {printable(where)}", "not bold default")
    if fix.error_m is not None:
        line.append(f"  error {length_text(fix.error_m)} m", "not bold default")
    return line if fix.checked else line.append("  unchecked", "yellow")


def _gps_line(fix: Fix) -> Text:
    assert fix.gps is not None
    state, leader = fix.gps.state, leader_text(fix)
    badge = f" GPS {state.upper()}: {leader} " if state in TROUBLES else f" {leader}, {state} "
    return Text.assemble((badge, GPS_STYLES[fix.gps.state]), " ", _text(fix.gps.reason))


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return sum(known) / len(known) if known else None


def _rows(fix: Fix, most: int) -> list[tuple[str, list[StationReport]]]:
    """A row for each station, mast by mast. Where that would be too long, a row for each mast."""
    masts: dict[str, list[StationReport]] = {}
    for station in fix.stations:
        masts.setdefault(station.mast or station.name, []).append(station)
    if len(fix.stations) <= most:
        return [
            (s.name if s.name == mast else f" + {s.name}", [s]) for mast, all_ in masts.items() for s in all_
        ]
    return [(mast_label(mast, len(all_)), all_) for mast, all_ in masts.items()]


def _state(stations: list[StationReport]) -> Text:
    unused = [s for s in stations if not s.used]
    if len(stations) == 1 or len(unused) == len(stations):
        return _text(stations[0].reason or "used", "yellow" if unused else "green")
    missing = f"; not {', '.join(s.name for s in unused)}" if unused else ""
    return _text(
        f"{len(stations) - len(unused)} of {len(stations)} used{missing}", "yellow" if unused else "green"
    )


def _stations(fix: Fix, most: int) -> RenderableType:
    rows, digits = _rows(fix, most), 0 if (fix.radius95_m or 99) > 5 else 1
    forms = {
        "snr_db": 0,
        "sir_db": 0,
        "tdoa_ns": digits,
        "sigma_ns": digits,
        "residual_m": 2 * digits,
        "echo_spread_m": 0,
    }
    table = Table(box=None, pad_edge=False, padding=(0, 1, 0, 0), expand=True, header_style="underline")
    table.add_column("station" if len(fix.stations) <= most else "mast", no_wrap=True, max_width=16)
    for head in ("SNR", "SIR", "TDOA ns", "± ns", "resid m", "echo m"):
        table.add_column(head, justify="right", no_wrap=True)
    table.add_column("state", no_wrap=True, ratio=1)
    if len(rows) > most:
        rows.sort(key=lambda row: min(s.sigma_ns if s.used and s.sigma_ns else math.inf for s in row[1]))
        rows[most - 1 :] = [
            (f"{len(rows) - most + 1} more masts", [s for _, rest in rows[most - 1 :] for s in rest])
        ]
    for title, members in rows:
        shown = [s for s in members if s.used] or members
        if len({s.mast for s in members}) > 1:
            shown = []  # a mean over several masts says nothing
        figures = (
            _number(_mean(getattr(s, name) for s in shown), f"z.{count}f") for name, count in forms.items()
        )
        table.add_row(_text(title), *figures, _state(members))
    return table


def _details(fix: Fix, most: int) -> list[RenderableType]:
    receivers = Table.grid(padding=(0, 2))
    for r in fix.receivers:
        title = r.role if r.name == r.role else f"{r.role} {r.name}"
        link = _text(f"link {r.link}", "green" if r.link == "ok" else "yellow")
        receivers.add_row(
            _text(title),
            link,
            f"crystal {_number(r.crystal_ppm, '+.1f')} ppm",
            f"{r.lost_samples} samples lost",
        )
    parts: list[RenderableType] = [receivers]
    if fix.odometer and fix.odometer.reason:
        parts.append(_text(f"the car's speed is left out: {fix.odometer.reason}", "yellow"))
    if fix.link:
        parts.append(_text(f"data: {link_text(fix.link)}"))
    if fix.link and fix.link.warning:
        parts.append(_text(fix.link.warning, "yellow"))
    return [_stations(fix, max(2, most - len(parts) + 1)), *parts] if fix.stations else parts


def _is_unmet(fix: Fix, fixed_s: float | None) -> bool:
    """Until a mobile connects, the server speaks of one by the default name."""
    links = [r.link for r in fix.receivers if r.role == "mobile"]
    return fixed_s is None and fix.mobile == "mobile" and links == ["not connected"]


class LivePanel:
    def __init__(self, title: str, console: Console | None = None) -> None:
        self._title = title
        self._latest: dict[str, tuple[Fix, float | None]] = {}  # with the time of the last position
        self._share = 1.0
        self._console = console or Console(highlight=False)
        self._live = Live(console=self._console, get_renderable=self._render)
        self._live.start()

    def show(self, fix: Fix) -> None:
        fixed_s = time.monotonic() if fix.status == "ok" else self._latest.get(fix.mobile, (None, None))[1]
        before = self._latest.get(fix.mobile, (fix, None))[0].gps
        if before and fix.gps and fix.gps.state in TROUBLES and fix.gps.state != before.state:
            self._console.bell()
        # A new dict, since another thread draws the old one.
        others = {name: shown for name, shown in self._latest.items() if not _is_unmet(*shown)}
        self._latest = dict(list((others | {fix.mobile: (fix, fixed_s)}).items())[-MOST_MOBILES:])

    def advance(self, share: float) -> None:
        self._share = share

    def _render(self) -> Panel:
        parts: list[RenderableType] = []
        latest = self._latest
        for name, (fix, fixed_s) in latest.items():
            age_s = None if fixed_s is None else time.monotonic() - fixed_s
            if _is_unmet(fix, fixed_s):
                parts.append(
                    _text((fix.reason or "").replace("the mobile (not connected)", "a mobile"), "yellow")
                )
                continue
            parts.append(Text.assemble(_text(name, "bold"), "  ", _headline(fix, age_s)))
            if fix.gps:
                parts.append(_gps_line(fix))
            if len(latest) <= DETAILED or name == next(iter(latest)):
                parts += [_text(f"find {t.name}: {transmitter_text(t)}", "magenta") for t in fix.transmitters]
            rows = (
                (self._console.height - FRAME_ROWS) // len(latest) - MOBILE_ROWS - 2 * len(fix.transmitters)
            )
            rows -= GPS_ROWS if fix.gps else 0
            parts += _details(fix, max(2, rows)) if len(latest) <= DETAILED else []
        done = None if self._share >= 1 else f"{self._share:.0%}"
        alarm = any(fix.gps and fix.gps.state == "suspect" for fix, _ in latest.values())
        body = Group(*parts or ["waiting for the first samples"])
        return Panel(
            body,
            title=_text(self._title),
            title_align="left",
            subtitle=done,
            subtitle_align="right",
            border_style="bold red" if alarm else "none",
        )

    def close(self) -> None:
        self._live.stop()
