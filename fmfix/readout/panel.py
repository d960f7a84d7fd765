"""The live panel on a terminal. Lines printed meanwhile scroll above it."""

import time

from rich import box
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.panel import Panel
from rich.table import Table
from rich.text import Text

from fmfix.readout.formats import course_text
from fmfix.readout.safe import printable
from fusion.fix import Fix

DETAILED = 2  # mobiles; a larger fleet gets a line each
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


def _details(fix: Fix) -> list[RenderableType]:
    stations = Table(
        "station", "SNR dB", "TDOA ns", "± ns", "residual m", "state", box=box.SIMPLE_HEAD, pad_edge=False
    )
    for column in stations.columns[1:5]:
        column.justify = "right"
    for s in fix.stations:
        figures = (
            _number(s.snr_db, ".1f"),
            _number(s.tdoa_ns, ".1f"),
            _number(s.sigma_ns, ".1f"),
            _number(s.residual_m, ".2f"),
        )
        stations.add_row(_text(s.name), *figures, _text(s.reason or "used", "green" if s.used else "yellow"))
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
