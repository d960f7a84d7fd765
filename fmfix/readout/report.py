"""One self-contained page on a replay: how a field trial is judged."""

import base64
import io
from collections import Counter
from dataclasses import replace
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from fmfix.files.truth import Truth
from fmfix.readout import plots
from fmfix.readout.plots import BLUE, GREY, ORANGE, RED
from fmfix.readout.safe import printable
from fusion.fix import Fix
from fusion.observation import ChannelMeasurement, DelaySpectrum, Epoch, MeanSpectrum
from fusion.site import Geometry, Ground, Place, Site

MOST_PROFILES = 200  # of a station: more than a figure has room for
UNFOLDED = 8  # with more stations than this, each one's figures are folded away
STYLE = """
body { max-width: 1100px; margin: 0 auto; padding: 24px;
       font: 15px/1.45 system-ui, sans-serif; color: #1c2733 }
h1 { font-size: 24px } h2 { margin-top: 32px; border-top: 1px solid #dbe1e8; padding-top: 16px }
h3 { margin-bottom: 4px } img { width: 100% } small, dt { color: #62707e; font-weight: 400; font-size: 13px }
summary { cursor: pointer; padding: 3px 0 } summary b { display: inline-block; min-width: 8em }
dl { display: flex; flex-wrap: wrap; gap: 12px 36px } dd { margin: 0; font-size: 21px }
"""


def _text(text: str) -> str:
    return escape(printable(text))


def _image(figure: Any, about: str) -> str:
    png = io.BytesIO()
    plots.save(figure, png)
    return f'<img alt="{about}" src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}">'


def _column(items: list[Any], name: str) -> np.ndarray:
    return np.array([getattr(item, name) for item in items], float)  # None becomes a gap


class Report:
    def __init__(self, site: Site, title: str, truth: Truth | None) -> None:
        plots.require("--report")
        self._site, self._title, self._truth = site, title, truth
        self._fixes: dict[str, list[Fix]] = {}
        self._spectra: dict[
            tuple[str, int], tuple[MeanSpectrum, ChannelMeasurement]
        ] = {}  # the sum, and the latest
        self._profiles: dict[tuple[str, int], list[DelaySpectrum]] = {}

    def watch(self, epoch: Epoch, profiles: list[DelaySpectrum]) -> None:
        for profile in profiles:
            kept = self._profiles.setdefault((epoch.mobile, profile.station), [])
            if len(kept) < 3 or profile.at_s - kept[-1].at_s > 0.9 * (kept[-1].at_s - kept[0].at_s) / (
                len(kept) - 1
            ):
                kept.append(profile)
            if len(kept) > MOST_PROFILES:
                del kept[1::2]
        for o in epoch.measurements:
            total = p = o.profile
            if before := self._spectra.get((epoch.mobile, o.station)):
                total = replace(
                    p,
                    **{
                        n: getattr(p, n) + getattr(before[0], n)
                        for n in ("cross", "reference_power", "mobile_power")
                    },
                )
            self._spectra[epoch.mobile, o.station] = total, o

    def add(self, fix: Fix) -> None:
        self._fixes.setdefault(fix.mobile, []).append(fix)

    def write(self, path: Path) -> None:
        heard = {name: fixes for name, fixes in self._fixes.items() if any(f.stations for f in fixes)}
        body = "".join(self._mobile(name, fixes) for name, fixes in (heard or self._fixes).items())
        title = f"fmfix {_text(self._title)}"
        path.write_text(
            '<!doctype html><html lang="en"><meta charset="utf-8"><link rel="icon" href="data:,">'
            f'<meta name="viewport" content="width=device-width"><title>{title}</title>'
            f"<style>{STYLE}</style><h1>{title}</h1>{body or 'No epochs.'}</html>\n",
            "utf-8",
        )

    def _mobile(self, name: str, fixes: list[Fix]) -> str:
        good = [fix for fix in fixes if fix.status == "ok"]
        scored = [fix for fix in good if fix.error_m is not None]
        errors_m, radii_m = _column(scored, "error_m"), _column(scored, "radius95_m")
        figures = {"Epochs with a fix": f"{len(good)} of {len(fixes)}"}
        if good:
            figures["Median radius, 95 %"] = f"{np.median(_column(good, 'radius95_m')):.2f} m"
        if scored:
            figures["Median error"] = f"{np.median(errors_m):.2f} m"
            figures["Worst error"] = f"{errors_m.max():.2f} m"
            figures["Within their radius"] = f"{np.mean(errors_m <= radii_m):.0%} of {len(scored)}"
        parts = [
            f"<h2>{_text(name)}</h2><dl>",
            *(f"<div><dt>{k}</dt><dd>{v}</dd></div>" for k, v in figures.items()),
            "</dl>",
        ]
        for reason, count in Counter(fix.reason for fix in fixes if fix.reason).most_common(5):
            parts.append(f"<p>No fix in {count} of the epochs: {_text(reason)}</p>")
        if good:
            parts.append(self._track(fixes, good))
        if scored:
            parts.append(_errors(errors_m, radii_m))
        parts.append(
            "<h2>Stations, by mast</h2><small>A delay profile shows a station's power against its"
            " delay, with the"
            " first path that fmfix chose. Spectrum and coherence are means. The phase is of the last"
            " measurement.</small>"
        )
        heard = [fix for fix in fixes if fix.stations]
        return "".join(parts + [self._mast(name, numbers, heard) for numbers in Geometry(self._site).by_mast])

    def _track(self, fixes: list[Fix], good: list[Fix]) -> str:
        figure, (track, radius) = plots.figure(11, 4.2, 1, 2)
        ground = Ground(Place(good[0].lat or 0.0, good[0].lon or 0.0), 0.0)
        if places := [place for fix in good if self._truth and (place := self._truth.place(fix))]:
            track.plot(
                *ground.point_m(*np.array(places).T),
                "+-",
                color=ORANGE,
                markersize=9,
                linewidth=1,
                label="truth",
            )
        track.plot(
            *ground.point_m(_column(fixes, "lat"), _column(fixes, "lon")),
            ".-",
            color=BLUE,
            linewidth=1,
            label="fixes",
        )
        track.set(
            title=f"Track, from {good[0].lat:.6f}, {good[0].lon:.6f}", xlabel="east, m", ylabel="north, m"
        )
        track.set_aspect("equal", "datalim")
        times_s = _column(fixes, "elapsed_s")
        radius.plot(times_s, _column(fixes, "radius95_m"), ".-", color=BLUE, label="radius, 95 %")
        if places:
            radius.plot(times_s, _column(fixes, "error_m"), ".-", color=ORANGE, label="error")
        radius.set(
            title="Radius and error" if places else "Radius", xlabel="elapsed, s", ylabel="m", ylim=(0, None)
        )
        track.legend()
        radius.legend()
        return _image(figure, "The track, and the radius over time")

    def _mast(self, mobile: str, numbers: list[int], fixes: list[Fix]) -> str:
        stations = self._site.stations
        count = f"{len(numbers)} station{'s' * (len(numbers) > 1)}"
        parts = [f"<h3>Mast of {_text(stations[numbers[0]].name)} <small>{count}</small></h3>"]
        folded = len(stations) > UNFOLDED
        if folded and (shown := [k for k in numbers if (mobile, k) in self._profiles][:3]):
            figure, (*profiles, residual) = plots.figure(11, 2.3, 1, len(shown) + 1)
            for axes, k in zip(profiles, shown, strict=True):
                plots.draw_profiles(
                    axes, self._profiles[mobile, k], f"Delay profile of {printable(stations[k].name)}"
                )
            _residuals(residual, fixes, numbers)
            parts.append(_image(figure, "Delay profiles and residuals of this mast"))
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
                f"<details{'' if folded else ' open'}><summary><b>{_text(stations[k].name)}</b>"
                f" <small>{_text(remark)}</small>"
                f"</summary>{self._station(mobile, k, fixes)}</details>"
            )
        return "".join(parts)

    def _station(self, mobile: str, number: int, fixes: list[Fix]) -> str:
        if (mobile, number) not in self._spectra:
            return ""
        total, latest = self._spectra[mobile, number]
        figure, (profile, spectrum, coherence, phase, residual) = plots.figure(12.5, 2.3, 1, 5)
        plots.draw_profiles(profile, self._profiles.get((mobile, number), []), "Delay profile")
        plots.draw_spectra(spectrum, coherence, total, ("reference", "mobile"))
        plots.draw_phase(phase, latest)
        _residuals(residual, fixes, [number])
        return _image(figure, "Delay profile, spectrum, coherence, phase and residual")


def _residuals(axes: Any, fixes: list[Fix], numbers: list[int]) -> None:
    axes.axhline(0, color=GREY, linewidth=1)
    for number in numbers:
        reports = [fix.stations[number] for fix in fixes]
        colours = [BLUE if report.used else RED for report in reports]
        axes.scatter(_column(fixes, "elapsed_s"), _column(reports, "residual_m"), 10, colours)
    axes.set(title="Residual", xlabel="elapsed, s", ylabel="m")


def _errors(errors_m: np.ndarray, radii_m: np.ndarray) -> str:
    figure, (spread, coverage) = plots.figure(11, 3, 1, 2)
    shares = np.linspace(0, 100, len(errors_m) + 1)
    spread.step([0, *np.sort(errors_m)], shares, where="post", color=ORANGE)
    spread.set(title="Distribution of the error", xlabel="error, m", ylabel="% of fixes within")
    coverage.step([0, *np.sort(errors_m / radii_m)], shares, where="post", color=ORANGE)
    coverage.plot([1], [95], "x", color=BLUE, label="what the radius promises")
    coverage.set(title="Coverage of the radius", xlabel="error / radius", ylabel="% of fixes within")
    coverage.legend(loc="lower right")
    return _image(figure, "The error's distribution, and the radius's coverage")
