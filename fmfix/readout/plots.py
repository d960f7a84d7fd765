"""Figures with matplotlib, which is an extra."""

import io
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from fmfix.files.writing import draft_of
from fmfix.readout.safe import printable
from fusion.measurement import ChannelMeasurement, MeanSpectrum
from fusion.ranging.ranger import DelaySpectrum
from hardware.errors import InputError

BLUE, ORANGE, GREY, RED = "#1565d8", "#d9822b", "#8793a0", "#c62828"
STYLE: Any = {
    "text.parse_math": False,  # a name with a dollar sign is no formula
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.titlesize": 10,
    "grid.color": "#e6eaef",
    "legend.frameon": False,
}
FORMS = ("png", "svg", "pdf", "jpg")
SAMPLE_S = 2.5e-6


def require(flag: str, path: Path | None = None) -> None:
    """Called before the work, so that none is wasted."""
    if path and path.suffix.lower()[1:] not in FORMS:
        raise InputError(f"{path}: {flag} writes {', '.join(FORMS)}; end the name in one of them")
    try:
        import matplotlib
    except ImportError:
        raise InputError.of_missing(flag, "matplotlib") from None
    matplotlib.rcParams.update(STYLE)


def figure(width: float, height: float, rows: int = 1, columns: int = 1) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    made = Figure((width, height), layout="constrained")
    return made, made.subplots(rows, columns)


def label(axes: Any, name: str, point: Any, size: int = 9) -> None:
    axes.annotate(printable(name), point, xytext=(5, 5), textcoords="offset points", fontsize=size)


def save(made: Any, target: Path | io.BytesIO, dpi: int = 140) -> None:
    with (
        warnings.catch_warnings(),
        draft_of(target) if isinstance(target, Path) else nullcontext(target) as draft,
    ):
        # A name may be in a script that the font lacks.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently")
        made.savefig(draft, dpi=dpi)


def small_png(made: Any) -> bytes:
    """With a palette, which makes a plot a quarter of the size. Pillow comes with matplotlib."""
    from PIL import Image

    full, small = io.BytesIO(), io.BytesIO()
    save(made, full, dpi=110)
    Image.open(full).convert("RGB").quantize(48, Image.Quantize.MAXCOVERAGE).save(small, "png", optimize=True)
    return small.getvalue()


def draw_spectra(spectrum: Any, coherence: Any, profile: MeanSpectrum, names: tuple[str, str]) -> None:
    bands_khz = profile.bands_hz / 1e3
    for power, name, colour in zip(
        (profile.reference_power, profile.mobile_power), names, (GREY, BLUE), strict=True
    ):
        spectrum.plot(bands_khz, 10 * np.log10(power / power.max() + 1e-9), color=colour, label=name)
    spectrum.set(title="Spectrum", xlabel="kHz from the carrier", ylabel="dB")
    spectrum.legend(loc="lower center")
    both = profile.reference_power.astype(float) * profile.mobile_power + 1e-300
    coherence.plot(bands_khz, np.abs(profile.cross).astype(float) ** 2 / both, color=BLUE)
    coherence.set(title="Coherence", xlabel="kHz from the carrier", ylim=(0, 1.05))


def draw_profiles(axes: Any, profiles: list[DelaySpectrum], title: str) -> None:
    """Power against delay and time, from the strongest of each epoch down to 25 dB below it."""
    axes.set(title=title, xlabel="elapsed, s", ylabel="m beyond the track")
    if not profiles:
        return
    times_s, firsts_m = np.array([(p.at_s, p.first_path_m) for p in profiles]).T
    levels_db = np.array([10 * np.log10(p.power / p.power.max()) for p in profiles]).T
    edges_s = np.append(times_s - 0.5, times_s[-1] + 0.5)
    delays_m = profiles[0].delays_m
    edges_m = np.r_[delays_m[0], (delays_m[1:] + delays_m[:-1]) / 2, delays_m[-1]]
    mesh = axes.pcolormesh(edges_s, edges_m, levels_db, vmin=-25, vmax=0, cmap="Blues")
    axes.figure.colorbar(mesh, ax=axes, label="dB from the strongest", pad=0.02)
    axes.plot(times_s, firsts_m, ".-", color=ORANGE, markersize=3, label="first path")
    axes.set_ylim(np.median(firsts_m) - 500, np.median(firsts_m) + 1200)
    axes.grid(False)
    axes.legend(loc="lower right")


def draw_phase(axes: Any, measurement: ChannelMeasurement) -> None:
    """With the two streams aligned to the nearest sample, so the slope is what remains of the delay."""
    profile = measurement.profile
    rest_s = (measurement.delay_s + SAMPLE_S / 2) % SAMPLE_S - SAMPLE_S / 2
    line = np.degrees(-2 * np.pi * profile.bands_hz * rest_s)
    used = profile.weights > 0
    axes.plot(profile.bands_hz / 1e3, line, color=ORANGE, label=f"fit, {rest_s * 1e9:+.0f} ns")
    axes.plot(
        profile.bands_hz[used] / 1e3,
        (line + np.angle(profile.cross, deg=True))[used],
        ".",
        color=BLUE,
        markersize=4,
    )
    axes.set(title="Cross-spectrum phase", xlabel="kHz from the carrier", ylabel="degrees")
    axes.legend()
