"""A report's charts of each mast and each station."""

import io
from collections.abc import Sequence
from itertools import cycle

import numpy as np

from fmfix.readout.chart import Backdrop, Curve, chart
from fmfix.readout.plots import BLUE, GREY, ORANGE, RED, coherence_of, levels_db, phase_lines
from fmfix.readout.report_plots import PURPLE, column
from fusion.fix import Fix
from fusion.measurement import ChannelMeasurement, MeanSpectrum
from fusion.ranging.ranger import DelaySpectrum

FIELDS = {
    "snr_db": "Signal over noise, dB",
    "sir_db": "Signal over interference, dB",
    "residual_m": "Residual, m",
}
COLOURS = (BLUE, ORANGE, "#14794a", RED, PURPLE, GREY)
BAND = "kHz from the carrier"
SHOWN_DB = 25.0  # of a delay profile, below the strongest of each epoch
MOST_EPOCHS = 700  # two for each point across a chart


def over_time(fixes: Sequence[Fix], names: dict[int, str], field: str) -> str:
    """`names` holds those of one mast's stations, by their numbers."""
    fixes, is_named = fixes[:: 1 + len(fixes) // MOST_EPOCHS], len(names) > 1 and field == "snr_db"
    curves = [
        Curve(
            column(fixes, "elapsed_s"),
            column([fix.stations[k] for fix in fixes], field),
            colour,
            name[:16] if is_named else "",
        )
        for (k, name), colour in zip(names.items(), cycle(COLOURS))
    ]
    return chart(FIELDS[field], ("elapsed, s", ""), curves)


def delay_profile(profiles: Sequence[DelaySpectrum]) -> str:
    from matplotlib.image import imsave

    labels = "elapsed, s", "m beyond the track"
    if not profiles:
        return chart("Delay profile", labels, [])
    times_s, firsts_m = np.array([(p.at_s, p.first_path_m) for p in profiles]).T
    span_s, span_m = (
        (times_s[0] - 0.5, times_s[-1] + 0.5),
        (np.median(firsts_m) - 500, np.median(firsts_m) + 1200),
    )
    delays_m = np.linspace(*span_m, 90)
    image_db = np.array([np.interp(delays_m, p.delays_m, levels_db(p.power), -99, -99) for p in profiles])
    nearest = np.abs(np.linspace(*span_s, 180)[:, None] - times_s).argmin(axis=1)
    png = io.BytesIO()
    imsave(png, image_db[nearest].T.round(), -SHOWN_DB, 0, "Blues", "png", "lower")
    curve = Curve(times_s, firsts_m, ORANGE, "first path")
    return chart(
        f"Delay profile, over {SHOWN_DB:.0f} dB", labels, [curve], Backdrop(png.getvalue(), span_s, span_m)
    )


def spectra(total: MeanSpectrum) -> str:
    bands_khz = total.bands_hz / 1e3
    curves = [
        Curve(bands_khz, levels_db(total.reference_power), GREY, "reference"),
        Curve(bands_khz, levels_db(total.mobile_power), BLUE, "mobile"),
        Curve(bands_khz, 10 * np.log10(coherence_of(total) + 1e-4), ORANGE, "coherence"),
    ]
    return chart("Spectrum and coherence", (BAND, "dB"), curves)


def phase(measurement: ChannelMeasurement) -> str:
    bands_khz, (rest_s, line_deg, measured_deg) = measurement.profile.bands_hz / 1e3, phase_lines(measurement)
    curves = [
        Curve(bands_khz, line_deg, ORANGE, f"fit, {rest_s * 1e9:+.0f} ns"),
        Curve(bands_khz, measured_deg, BLUE, joined=False),
    ]
    return chart("Cross-spectrum phase", (BAND, "degrees"), curves)
