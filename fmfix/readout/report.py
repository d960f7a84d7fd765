"""One self-contained page on a replay: how a field trial is judged."""

import base64
import logging
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from fmfix.files.truth import Truth
from fmfix.files.writing import write_whole
from fmfix.readout import plots
from fmfix.readout import report_plots as draw
from fmfix.readout import station_charts as charts
from fmfix.readout.formats import length_text, transmitter_text
from fmfix.readout.safe import counted, markup_text, printable
from fmfix.readout.summary import figures_of, summary_of
from fusion.engine import Settings
from fusion.fix import Fix
from fusion.measurement import ChannelMeasurement, Epoch, MeanSpectrum
from fusion.navigation.roads import RoadMap
from fusion.ranging.ranger import DelaySpectrum
from fusion.site import Geometry, Site

log = logging.getLogger(__name__)

MOST_PROFILES = 200  # of a station: more than a figure has room for
UNFOLDED = 8  # with more stations than this, each one's figures are folded away
STYLE = """
:root { color-scheme: light dark; --ink: #1c2733; --soft: #62707e; --line: #dbe1e8; --paper: #fff }
@media screen and (prefers-color-scheme: dark) {
  :root { --ink: #dde4ec; --soft: #9aa8b6; --line: #27313c; --paper: #0b1016 }
  img { filter: invert(.93) hue-rotate(180deg) }
}
body { max-width: 1100px; margin: 0 auto; padding: 24px;
       font: 15px/1.45 system-ui, sans-serif; color: var(--ink); background: var(--paper) }
h1 { font-size: 24px } h2 { margin-top: 32px; border-top: 1px solid var(--line); padding-top: 16px }
h3 { margin-bottom: 4px } img { width: 100%; background: #fff }
small { color: var(--soft); font-weight: 400; font-size: 13px }
summary { cursor: pointer; padding: 3px 0 } summary b { display: inline-block; min-width: 8em }
th { text-align: left; vertical-align: top; padding-right: 12px; color: var(--soft); font-weight: 400 }
.figures td { font-size: 18px; text-align: right } .epochs td { padding-right: 12px; white-space: nowrap }
td, h1, p { overflow-wrap: anywhere } mark { padding: 6px 10px; display: block; background: #fff3cd }
.row { display: grid; grid-template-columns: repeat(auto-fit, minmax(300px, 1fr)); gap: 4px 12px }
.row img { max-width: 540px } .scrolls { overflow: auto; max-height: 90vh }
label { display: inline-block; padding: 11px 0 }
:checked + label + .scrolls img { width: 400%; max-height: none }
.scrolls img { max-height: 88vh }
@media (max-width: 500px) { body { padding: 12px } }
@media print { details::details-content { content-visibility: visible; display: block } }
@media print { summary { break-after: avoid } .row { grid-template-columns: repeat(3, 1fr) } }
@media print { body { padding: 0 } img, summary { break-inside: avoid } h2, h3 { break-after: avoid } }
@media print { input, label, details:has(.epochs) { display: none } }
"""
# For a browser that does not know the style which shows folded plots in print.
UNFOLD = """<script>
onbeforeprint = () => document.querySelectorAll("details").forEach((folded) => (folded.open = true))
</script>"""
EPOCH_COLUMNS = ("elapsed_s", "time", "lat", "lon", "error_m", "radius95_m")


def _image(svg: str, about: str) -> str:
    return f'<img alt="{about}" src="data:image/svg+xml;base64,{base64.b64encode(svg.encode()).decode()}">'


def _panel(
    draw: Callable[..., None], *arguments: Any, about: str, size: tuple[float, float] = (4.2, 2.5)
) -> str:
    """One plot as one picture, so that a phone can stack them."""
    figure, axes = plots.figure(*size)
    draw(axes, *arguments)
    return _image(plots.svg_of(figure), about)


def _row(*panels: str) -> str:
    return f'<div class="row">{"".join(panels)}</div>'


def _table(kind: str, cells: dict[str, str]) -> str:
    rows = (f"<tr><th>{key}</th><td>{markup_text(text)}</td></tr>" for key, text in cells.items())
    return f'<table class="{kind}">{"".join(rows)}</table>'


def _epochs_table(scored: Sequence[Fix]) -> str:
    rows = ["".join(f"<th>{name}</th>" for name in EPOCH_COLUMNS)]
    rows += ["".join(f"<td>{getattr(fix, name) or ''}</td>" for name in EPOCH_COLUMNS) for fix in scored]
    return (
        '<details><summary>The error of each fix</summary><div class="scrolls"><table class="epochs">'
        f"{''.join(f'<tr>{row}</tr>' for row in rows)}</table></div></details>"
    )


def provenance(
    files: list[Path], settings: Settings, smooth: bool, flags: dict[str, float]
) -> dict[str, str]:
    """`flags` holds those that choose what was scored, if they were given."""
    timing, tracking = settings.timing, settings.tracking
    mode = "smoothed" if smooth else "tracked" if tracking.enabled else "each by itself"
    start = f", from a known start at {tracking.start.lat}, {tracking.start.lon}" if tracking.start else ""
    return {
        "Made": f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC, with fmfix {version('fmfix')}",
        "From": ", ".join(path.name for path in files),
        "Settings": f"a fix every {timing.interval_s:g} s, {mode}{start}; clocks within"
        f" {timing.search_s:g} s" + "".join(f"; {flag} {value:g}" for flag, value in flags.items()),
    }


class Report:
    def __init__(
        self,
        site: Site,
        title: str,
        truth: Truth | None,
        about: dict[str, str],
        simulated: bool,
        roads: RoadMap | None = None,
    ) -> None:
        plots.require("--report")
        self._about, self._simulated, self._roads = about, simulated, roads
        self._site, self._title, self._truth = site, title, truth
        self._fixes: dict[str, list[Fix]] = {}
        self._spectra: dict[
            tuple[str, float], tuple[MeanSpectrum, ChannelMeasurement]
        ] = {}  # the sum, and the latest
        self._profiles: dict[tuple[str, float], list[DelaySpectrum]] = {}

    def watch(self, epoch: Epoch, profiles: list[DelaySpectrum]) -> None:
        for profile in profiles:
            kept = self._profiles.setdefault((epoch.mobile, profile.station_hz), [])
            if len(kept) < 3 or profile.at_s - kept[-1].at_s > 0.9 * (kept[-1].at_s - kept[0].at_s) / (
                len(kept) - 1
            ):
                kept.append(profile)
            if len(kept) > MOST_PROFILES:
                del kept[1::2]
        for o in epoch.measurements:
            total = p = o.profile
            if before := self._spectra.get((epoch.mobile, o.station_hz)):
                total = replace(
                    p,
                    **{
                        n: getattr(p, n) + getattr(before[0], n)
                        for n in ("cross", "reference_power", "mobile_power")
                    },
                )
            self._spectra[epoch.mobile, o.station_hz] = total, o

    def add(self, fix: Fix) -> None:
        self._fixes.setdefault(fix.mobile, []).append(fix)

    def write(
        self,
        path: Path,
        progress: Callable[[float], None],
        remarks: Sequence[str] = (),
        is_hurried: Callable[[], bool] = lambda: False,
    ) -> None:
        heard = {name: fixes for name, fixes in self._fixes.items() if any(f.stations for f in fixes)}
        shown, masts, parts = heard or self._fixes, Geometry(self._site).by_mast, []
        for done, (name, fixes) in enumerate(shown.items()):
            parts.append(self._mobile(name, fixes))
            for k, numbers in enumerate(masts):
                progress((done + (k + 1) / (len(masts) + 1)) / len(shown))
                if not is_hurried():
                    parts.append(self._mast(name, numbers, [fix for fix in fixes if fix.stations]))
        if is_hurried():
            remarks = [*remarks, "the drawing was interrupted, so the plots of some stations may be missing"]
            log.warning("%s: %s", path, remarks[-1])
        times = sorted(fix.time for fixes in shown.values() for fix in fixes if fix.time)
        about = self._about | {"Signals": f"{times[0]} to {times[-1]}" if times else "undated"}
        title = f"fmfix {markup_text(self._title)}{' (simulated)' if self._simulated else ''}"
        if self._simulated:
            remarks = ["these signals are simulated. This is not a field recording", *remarks]
        label = "".join(f"<p><mark>{markup_text(text[0].upper() + text[1:])}.</mark></p>" for text in remarks)
        page = (
            '<!doctype html><html lang="en"><meta charset="utf-8"><link rel="icon" href="data:,">'
            f'<meta name="viewport" content="width=device-width"><title>{title}</title><style>{STYLE}</style>'
            f"<h1>{title}</h1>{label}{_table('about', about)}"
            f"{''.join(parts) or 'No epochs.'}{UNFOLD}</html>\n"
        )
        write_whole({path: page})

    def _mobile(self, name: str, fixes: list[Fix]) -> str:
        good = [fix for fix in fixes if fix.status == "ok"]
        scored = [fix for fix in good if fix.error_m is not None]
        errors_m, radii_m = draw.column(scored, "error_m"), draw.column(scored, "radius95_m")
        figures = figures_of(summary_of(fixes))
        if good:
            figures["Median radius, 95 %"] = (
                f"{length_text(float(np.median(draw.column(good, 'radius95_m'))))} m"
            )
            figures["Unchecked fixes"] = f"{sum(not fix.checked for fix in good)} of {len(good)}"
        parts = [f"<h2>{markup_text(name)}</h2>", _table("figures", figures)]
        if scored:
            parts.append(_epochs_table(scored))
        for reason, count in Counter(fix.reason for fix in fixes if fix.reason).most_common(5):
            parts.append(f"<p>No fix in {count} of the epochs: {markup_text(reason)}</p>")
        for found in fixes[-1].transmitters:
            parts.append(
                f"<p>Transmitter <b>{markup_text(found.name)}</b>: {markup_text(transmitter_text(found))}</p>"
            )
        maps, panels = [_panel(draw.towers, self._site, fixes, about="Map of the towers", size=(5, 4.6))], []
        if good:
            box = f"enlarge-{list(self._fixes).index(name)}"
            parts += [
                f'<div><input type="checkbox" id="{box}"><label for="{box}">Enlarge the track</label>',
                '<div class="scrolls">',
                _panel(draw.track, good, self._truth, self._roads, about="The track", size=(7, 5.4)),
                "</div></div>",
            ]
            maps.append(
                _panel(draw.surroundings, self._site, fixes, about="Map of the nearest masts", size=(5, 4.6))
            )
            panels.append(_panel(draw.radii, fixes, about="The radius over time"))
        if scored:
            panels.append(_panel(draw.errors, errors_m, about="The distribution of the errors"))
            panels.append(_panel(draw.coverage, errors_m / radii_m, about="The radius's coverage"))
        return (
            f"{''.join(parts)}{_row(*panels)}{_row(*maps)}<h2>Stations, by mast</h2>"
            "<small>A delay profile shows a"
            " station's power against its delay, with the first path that fmfix chose. Spectrum and coherence"
            " are means. The phase is of the last measurement.</small>"
        )

    def _mast(self, mobile: str, numbers: list[int], fixes: list[Fix]) -> str:
        stations = self._site.stations
        count = counted(len(numbers), "station")
        parts = [f"<h3>Mast of {markup_text(stations[numbers[0]].name)} <small>{count}</small></h3>"]
        folded = len(stations) > UNFOLDED
        names = [printable(stations[k].name) for k in numbers]
        over_time = (
            _image(charts.over_time(fixes, dict(zip(numbers, names, strict=True)), field), title)
            for field, title in charts.FIELDS.items()
        )
        parts.append(_row(*over_time))
        for k in numbers:
            reports = [fix.stations[k] for fix in fixes]
            remark = (
                f"{stations[k].frequency_hz / 1e6:g} MHz, used in {sum(r.used for r in reports)} of"
                f" {len(reports)} epochs"
            )
            if spreads_m := [r.echo_spread_m for r in reports if r.echo_spread_m is not None]:
                remark += f", echo spread {np.median(spreads_m):.0f} m"
            remark += next((f"; {r.reason}" for r in reports[-1:] if r.reason), "")
            parts.append(
                f"<details{'' if folded else ' open'}><summary><b>{markup_text(stations[k].name)}</b>"
                f" <small>{markup_text(remark)}</small>"
                f"</summary>{self._station(mobile, stations[k].frequency_hz)}</details>"
            )
        return "".join(parts)

    def _station(self, mobile: str, station_hz: float) -> str:
        if (mobile, station_hz) not in self._spectra:
            return ""
        (total, latest), profiles = (
            self._spectra[mobile, station_hz],
            self._profiles.get((mobile, station_hz), []),
        )
        return _row(
            _image(charts.delay_profile(profiles), "Delay profile"),
            _image(charts.spectra(total), "Spectrum and coherence"),
            _image(charts.phase(latest), "Cross-spectrum phase"),
        )
