"""Measure the runs of all the stations that two stretches share, with no memory of earlier ones."""

from dataclasses import dataclass, replace

import numpy as np

from fusion.correlation.reception import reception_of, receptions_of
from fusion.correlation.snapshots import fit_snapshots, pulse_pair_hz
from fusion.correlation.stream import Stretch
from fusion.correlation.tdoa import (
    OUTLIER_S,
    CarrierFit,
    Integration,
    Lines,
    agreeing,
    delay_lines,
    fit_carriers,
    integrate,
)
from fusion.correlation.windows import MeasuredWindows, Prediction, SpectraCache, measure_windows
from fusion.measurement import Reception, Snapshots

# Physics:
REMEASURE_S = 0.5e-6  # a prediction that is further off biases the band sums by 0.1 ns and more
COUPLING_S_HZ = 8e-9  # delay-Doppler coupling: how far a wrong carrier throws the delay of one window of FM
REMEASURE_HZ = 1.5  # a carrier that is this far off errs the delay as much as the noise at 30 dB
LEAST_SNR = 0.3  # a fainter signal may be the image of another station, and have that one's delay
FOREIGN_HZ = 30e3  # coherent power that is centred further off than this is the next channel's


@dataclass(frozen=True, slots=True)
class MeasuredVisit:
    """One visit to a tuning. Each field has one row for each station of the prediction."""

    guess: Prediction  # by which the windows were cut
    heard: np.ndarray  # true where the run is of the station, and of use
    times_s: np.ndarray
    delays_s: np.ndarray
    variances_s2: np.ndarray
    windows: np.ndarray  # how many agree on the delay
    carriers: CarrierFit
    integration: Integration
    receptions: list[Reception]  # at the reference
    snapshots: list[Snapshots]


@dataclass(frozen=True, slots=True)
class _DelayFit:
    measured: MeasuredWindows
    kept: np.ndarray  # station, window: those that agree
    lines: Lines

    @property
    def enough(self) -> np.ndarray:
        return self.kept.sum(axis=1) >= max(2, self.kept.shape[1] / 5)


def _fit(
    cache: SpectraCache, reference: Stretch, mobile: Stretch, guess: Prediction, to_s: float
) -> _DelayFit | None:
    measured = measure_windows(cache, reference, mobile, guess, guess.at_s, to_s)
    if measured is None or len(measured.times_s) < 2:
        return None
    kept = agreeing(measured.fit, OUTLIER_S)
    return _DelayFit(measured, kept, delay_lines(measured.times_s, measured.fit, kept))


def _better_guess(fit: _DelayFit, guess: Prediction, spreads_s: np.ndarray) -> Prediction | None:
    """None if no station was predicted worse than its echoes explain."""
    measured = fit.measured
    gains = measured.fit.gain * measured.unturn * fit.kept
    off_hz = pulse_pair_hz(gains[..., None], np.ones(1), measured.times_s[1] - measured.times_s[0])
    wrong_delay = np.abs(fit.lines.value) > REMEASURE_S + 3 * spreads_s
    wrong_carrier = np.abs(off_hz) > REMEASURE_HZ + 3 * spreads_s / COUPLING_S_HZ
    wrong = (wrong_delay | wrong_carrier) & fit.enough
    if not wrong.any():
        return None
    return replace(
        guess,
        delays_s=guess.delays_s + fit.lines.value * wrong,
        carriers_hz=guess.carriers_hz + off_hz * wrong,
    )


def measure_visit(
    cache: SpectraCache,
    reference: Stretch,
    mobile: Stretch,
    guess: Prediction,
    to_s: float,
    spreads_s: np.ndarray,
) -> MeasuredVisit | None:
    """From the prediction's time to `to_s`.

    `spreads_s` is how far echoes throw each station's delay about.
    """
    fit = _fit(cache, reference, mobile, guess, to_s)
    if fit and (better := _better_guess(fit, guess, spreads_s)):
        guess = better
        fit = _fit(cache, reference, mobile, guess, to_s)
    if fit is None:
        return None
    measured, kept, lines = fit.measured, fit.kept, fit.lines
    integration = integrate(measured.spectra, measured.fit, kept, measured.bands_hz)
    if measured.figures:
        receptions = [reception_of(figures) for figures in measured.figures]
    else:
        receptions = receptions_of(measured.spectra.reference, measured.bands_hz)
    snapshots = fit_snapshots(measured, guess, kept)
    heard = fit.enough & (np.abs(integration.offset_hz) < FOREIGN_HZ) & (integration.snr > LEAST_SNR)
    heard &= [not reception.fault for reception in receptions]
    heard &= [run.level > 0 for run in snapshots]
    gains = measured.fit.gain * measured.unturn
    return MeasuredVisit(
        guess=guess,
        heard=heard,
        times_s=guess.at_s + lines.at_s,
        delays_s=guess.delays_s + guess.rate * lines.at_s + lines.value,
        variances_s2=lines.value_variance,
        windows=kept.sum(axis=1),
        carriers=fit_carriers(measured.times_s, gains, measured.fit.phase_variance, kept),
        integration=integration,
        receptions=receptions,
        snapshots=snapshots,
    )
