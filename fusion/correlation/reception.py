"""Judge a station by one receiver's samples alone.

The reference does so before its signal is coded, since coding loses the true amplitude.
"""

from typing import cast

import numpy as np

from fusion.channel import BANDS, TINY
from fusion.correlation.cross_spectra import Layout, ReferenceSpectra, layout_for, reference_spectra
from fusion.correlation.interference import amplitude_slope, reception
from fusion.correlation.stream import Stretch
from fusion.measurement import LEAST_SNR, Reception, Unfit
from receiver.bandpass import alias_hz
from receiver.block import OVERLOADED, Batch, Cause, Figures, Header

# Physics:
JUDGED_WINDOWS = 6  # 30 ms, which gives a ratio near 0 dB to a few tenths of a dB
DROWNED = 1.5e-4  # a channel's noise under this share of the tuning's power is that of the 8-bit converter
# Design:
STEPS_PER_OCTAVE = 8  # of an impairment's share, which is sent as one byte
BEST_SNR = 1e3  # beyond this the echoes limit a station, and not its noise


def receptions_of(spectra: ReferenceSpectra, bands_hz: np.ndarray) -> list[Reception]:
    rows = zip(spectra.carrier_share.tolist(), spectra.impairment.sum(axis=1), strict=True)
    return [reception(share, impairment, bands_hz) for share, impairment in rows]


def receptions(layout: Layout, samples: np.ndarray) -> list[Reception]:
    """`samples` holds a window or more of real IF, one station to a row."""
    whole = samples[:, : samples.shape[1] // layout.size * layout.size]
    return receptions_of(reference_spectra(layout, whole), layout.bands_hz)


def reception_of(figures: Figures) -> Reception:
    return Reception(figures.snr, figures.sir, figures.adjacent)


def cause_of(heard: Reception, samples: np.ndarray, header: Header) -> str:
    """Why the station whose samples these are is of no use, or an empty string."""
    # A real signal has half the power of the complex one that it was cut from.
    noise_power = 2 * np.mean(samples**2) / (1 + heard.snr)
    overloaded = header.clipped > OVERLOADED or noise_power < DROWNED * header.total_rms**2
    return "overload" if heard.fault and overloaded else heard.fault


def unfit(stretch: Stretch, station_hz: float) -> Unfit | None:
    """Why a station is of no use at this receiver, if that shows. It is judged once for each block."""
    piece, header = stretch.pieces[len(stretch.pieces) // 2], stretch.header
    if station_hz not in piece.verdicts:
        if figures := piece.figures.get(station_hz):
            heard, cause = reception_of(figures), str(figures.cause)
        else:
            layout = layout_for(header.rate_hz, round(float(stretch.aliases_hz([station_hz])[0]), -3))
            if (count := min(JUDGED_WINDOWS * layout.size, piece.header.count)) < layout.size:
                return None
            samples = stretch.samples([station_hz], piece.start, piece.start + count)
            (heard,) = receptions(layout, samples)
            cause = cause_of(heard, samples, piece.header)
        piece.verdicts[station_hz] = Unfit(cause, header.role, heard) if cause else None
    return piece.verdicts[station_hz]


class UnfitStations:
    """Why each station failed when it was last tried, where a receiver's own samples show the cause."""

    def __init__(self) -> None:
        self.causes: dict[float, Unfit] = {}

    def note(self, station_hz: float, cause: Unfit | None) -> None:
        if cause:
            self.causes[station_hz] = cause
        else:
            self.causes.pop(station_hz, None)

    def inaudible(self, mobile: Stretch, station_hz: float) -> bool:
        """Echoes shake a mobile's envelope as a rival does, so only its noise rules a station out."""
        cause = unfit(mobile, station_hz)
        self.note(station_hz, cause if cause and cause.reception.snr < LEAST_SNR else None)
        return station_hz in self.causes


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
