"""What the reference measures of its own signal before it is coded, since coding loses the true amplitude."""

from typing import cast

import numpy as np

from fusion.correlation.cross_spectra import ReferenceSpectra, layout_for, reference_spectra
from fusion.correlation.interference import amplitude_slope
from fusion.correlation.reception import cause_of, receptions_of
from fusion.signals import BANDS, TINY
from receiver.bandpass import alias_hz
from receiver.block import Batch, Cause, Figures

# Design:
STEPS_PER_OCTAVE = 8  # of an impairment's share, which is sent as one byte
BEST_SNR = 1e3  # beyond this the echoes limit a station, and not its noise


def measure_figures(batch: Batch) -> list[Figures]:
    header = batch[0].header
    layout = layout_for(header.rate_hz, round(alias_hz(header.if_hz, header.rate_hz), -3))
    count = header.count // layout.size * layout.size
    samples = np.array([block.samples[:count] * np.float32(block.header.scale) for block in batch])
    spectra = reference_spectra(layout, samples)
    slopes_s, slopes_s2 = amplitude_slope(spectra.power, layout.bands_hz)
    shares = np.clip(spectra.impairment.sum(axis=1) / (spectra.power.sum(axis=1) + TINY), TINY, 1)
    impairments = np.minimum(255, np.rint(-STEPS_PER_OCTAVE * np.log2(shares))).astype(np.uint8)
    bandwidths_hz2 = _bandwidths_hz2(spectra, layout.bands_hz)
    return [
        Figures(
            snr=heard.snr,
            sir=heard.sir,
            adjacent=heard.adjacent,
            cause=cast(Cause, cause_of(heard, samples[row], header)),
            slope_s=float(slopes_s[row]),
            slope_s2=float(min(slopes_s2[row], 1.0)),
            impairment=impairments[row].tobytes(),
            worth=float(min(heard.snr, heard.sir, BEST_SNR) * bandwidths_hz2[row]),
        )
        for row, heard in enumerate(receptions_of(spectra, layout.bands_hz))
    ]


def _bandwidths_hz2(spectra: ReferenceSpectra, bands_hz: np.ndarray) -> np.ndarray:
    power = np.abs(spectra.shared.real.sum(axis=1)).astype(float)
    return power @ bands_hz**2 / (power.sum(axis=1) + TINY)


def impairment_shares(figures: Figures) -> np.ndarray:
    """By band: how much of the power is noise and interference."""
    return 2.0 ** (-np.frombuffer(figures.impairment, np.uint8, BANDS).astype(float) / STEPS_PER_OCTAVE)
