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


def svg_of(made: Any) -> str:
    """With its text as text, which keeps it small."""
    import matplotlib

    text = io.BytesIO()
    with matplotlib.rc_context({"savefig.format": "svg", "svg.fonttype": "none"}):
        save(made, text)
    return text.getvalue().decode()


def levels_db(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(power / power.max() + 1e-9)


def coherence_of(profile: MeanSpectrum) -> np.ndarray:
    both = profile.reference_power.astype(float) * profile.mobile_power + 1e-300
    return np.abs(profile.cross).astype(float) ** 2 / both


def draw_spectra(spectrum: Any, coherence: Any, profile: MeanSpectrum, names: tuple[str, str]) -> None:
    bands_khz = profile.bands_hz / 1e3
    for power, name, colour in zip(
        (profile.reference_power, profile.mobile_power), names, (GREY, BLUE), strict=True
    ):
        spectrum.plot(bands_khz, levels_db(power), color=colour, label=name)
    spectrum.set(title="Spectrum", xlabel="kHz from the carrier", ylabel="dB")
    spectrum.legend(loc="lower center")
    coherence.plot(bands_khz, coherence_of(profile), color=BLUE)
    coherence.set(title="Coherence", xlabel="kHz from the carrier", ylim=(0, 1.05))


def phase_lines(measurement: ChannelMeasurement) -> tuple[float, np.ndarray, np.ndarray]:
    """What remains of the delay once the two streams are aligned to the nearest sample.

    Then the phase that this gives each band, and the measured one, both in degrees.
    """
    profile = measurement.profile
    rest_s = (measurement.delay_s + SAMPLE_S / 2) % SAMPLE_S - SAMPLE_S / 2
    line_deg = np.degrees(-2 * np.pi * profile.bands_hz * rest_s)
    return (
        rest_s,
        line_deg,
        np.where(profile.weights > 0, line_deg + np.angle(profile.cross, deg=True), np.nan),
    )


def draw_phase(axes: Any, measurement: ChannelMeasurement) -> None:
    bands_khz, (rest_s, line_deg, measured_deg) = measurement.profile.bands_hz / 1e3, phase_lines(measurement)
    axes.plot(bands_khz, line_deg, color=ORANGE, label=f"fit, {rest_s * 1e9:+.0f} ns")
    axes.plot(bands_khz, measured_deg, ".", color=BLUE, markersize=4)
    axes.set(title="Cross-spectrum phase", xlabel="kHz from the carrier", ylabel="degrees")
    axes.legend()
