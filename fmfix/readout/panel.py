"""The live panel on a terminal. Lines printed meanwhile scroll above it."""

import time
from collections.abc import Iterable

from rich import box
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.panel import Panel
from rich.table import Table
from rich.text import Text

from fmfix.readout.formats import course_text
from fmfix.readout.safe import printable
from fusion.fix import Fix, StationReport

DETAILED = 2  # mobiles; a larger fleet gets a line each
MOST_ROWS = 12  # of stations, which still fit a terminal of 24 lines
MOST_MOBILES = 128


def _text(text: str, style: str = "") -> Text:
    return Text(printable(text), style)  # a bare string would be read as markup


def _number(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def _headline(fix: Fix, age_s: float | None) -> Text:
    if fix.status != "ok":
        since = "" if age_s is None else f" for {age_s:.0f} s"
        return Text.assemble((f"no fix{since}: ", "bold yellow"), _text(fix.reason or ""))
    speed, heading = course_text(fix)
    line = Text.assemble((f"{fix.lat:.7f}, {fix.lon:.7f}", "bold green"), f"  ±{fix.radius95_m:.2f} m")
    line.append(f"  {speed} m/s  heading {heading}  age {age_s:.1f} s")
    if fix.error_m is not None:
        line.append(f"  error {fix.error_m:.2f} m")
    return line if fix.checked else line.append("  unchecked", "yellow")


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return sum(known) / len(known) if known else None


def _rows(fix: Fix) -> list[tuple[str, list[StationReport]]]:
    """A row for each station, mast by mast. Where that would be too long, a row for each mast."""
    masts: dict[str, list[StationReport]] = {}
    for station in fix.stations:
        masts.setdefault(station.mast or station.name, []).append(station)
    if len(fix.stations) <= MOST_ROWS:
        return [
            (s.name if s.name == mast else f" + {s.name}", [s]) for mast, all_ in masts.items() for s in all_
        ]
    return [(f"{mast} +{len(all_) - 1}" if all_[1:] else mast, all_) for mast, all_ in masts.items()]


def _state(stations: list[StationReport]) -> Text:
    unused = [s for s in stations if not s.used]
    if len(stations) == 1 or len(unused) == len(stations):
        return _text(stations[0].reason or "used", "yellow" if unused else "green")
    missing = f"; not {', '.join(s.name for s in unused)}" * bool(unused)
    return _text(
        f"{len(stations) - len(unused)} of {len(stations)} used{missing}", "yellow" if unused else "green"
    )


def _details(fix: Fix) -> list[RenderableType]:
    heads = (
        "station" if len(fix.stations) <= MOST_ROWS else "mast",
        "SNR dB",
        "TDOA ns",
        "± ns",
        "resid. m",
        "echo m",
    )
    stations = Table(*heads, "state", box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for column in stations.columns[1:6]:
        column.justify = "right"
    for title, members in _rows(fix):
        shown = [s for s in members if s.used] or members
        figures = (
            _number(_mean(getattr(s, name) for s in shown), form)
            for name, form in (
                ("snr_db", ".1f"),
                ("tdoa_ns", ".1f"),
                ("sigma_ns", ".1f"),
                ("residual_m", ".2f"),
                ("echo_spread_m", ".0f"),
            )
        )
        stations.add_row(_text(title), *figures, _state(members))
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
    return [stations, receivers] if fix.stations else [receivers]


class LivePanel:
    def __init__(self, title: str, console: Console | None = None) -> None:
        self._title = title
        self._latest: dict[str, tuple[Fix, float | None]] = {}  # with the time of the last position
        self.progress: float | None = None
        self._live = Live(console=console or Console(highlight=False), get_renderable=self._render)
        self._live.start()

    def show(self, fix: Fix) -> None:
        fixed_s = time.monotonic() if fix.status == "ok" else self._latest.get(fix.mobile, (None, None))[1]
        # A new dict, since another thread draws the old one.
        self._latest = dict(list((self._latest | {fix.mobile: (fix, fixed_s)}).items())[-MOST_MOBILES:])

    def _render(self) -> Panel:
        parts: list[RenderableType] = []
        latest = self._latest
        for name, (fix, fixed_s) in latest.items():
            age_s = None if fixed_s is None else time.monotonic() - fixed_s
            parts.append(Text.assemble(_text(name, "bold"), "  ", _headline(fix, age_s)))
            parts += _details(fix) if len(latest) <= DETAILED else []
        done = None if self.progress is None else f"{self.progress:.0%}"
        body = Group(*parts or ["waiting for the first samples"])
        return Panel(
            body, title=_text(self._title), title_align="left", subtitle=done, subtitle_align="right"
        )

    def close(self) -> None:
        self._live.stop()
