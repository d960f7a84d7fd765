"""Judge a station by one receiver's samples alone."""

import numpy as np

from fusion.correlation.cross_spectra import Layout, ReferenceSpectra, layout_for, reference_spectra
from fusion.correlation.interference import reception
from fusion.correlation.stream import Stretch
from fusion.measurement import LEAST_SNR, Reception, Unfit
from receiver.block import OVERLOADED, Figures, Header

# Physics:
JUDGED_WINDOWS = 6  # 30 ms, which gives a ratio near 0 dB to a few tenths of a dB
DROWNED = 1.5e-4  # a channel's noise under this share of the tuning's power is that of the 8-bit converter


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
