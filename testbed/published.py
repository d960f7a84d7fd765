"""The published experiment: 10 ms of a signal made of twenty tones, through fmfix's estimator and solver."""

import numpy as np

from fusion.channel import RADIO_SPEED_M_S
from fusion.correlation.cross_spectra import cross_spectra, layout_for, reference_spectra
from fusion.correlation.tdoa import agreeing, delay_lines, fit_delays
from fusion.position.solver import RangeProblem, solve
from fusion.site import Geometry, Place, Site, Station
from hardware.sim.route import shifted

RATE_HZ, IF_HZ, SAMPLES, DEVIATION_HZ = 400e3, 10.7e6, 4000, 3000.0
TOWERS_KM, REFERENCE_KM, MOBILE_KM = [(0, 0), (0, 72), (72, 72), (50, 0)], (28, 40), (40, 25)


def geometry() -> tuple[Geometry, np.ndarray]:
    def place(km: tuple[float, float], height_m: float) -> Place:
        return Place(*shifted(30.0, -91.0, 1e3 * km[0], 1e3 * km[1]), height_m)

    made = Geometry(
        Site(
            place(REFERENCE_KM, 0),
            tuple(Station(f"E{k}", 1e8, place(km, 100)) for k, km in enumerate(TOWERS_KM)),
            0,
            0,
        )
    )
    mobile = place(MOBILE_KM, 0)
    return made, made.ground.point_m(mobile.lat, mobile.lon)


def delays(
    true_s: np.ndarray, snr_db: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One run: each station's measured delay, its stated variance, and the bound. The SNR is in 200 kHz."""
    count, margin = len(true_s), 100
    tones_hz = np.column_stack([np.full(count, 15e3), rng.uniform(0, 15e3, (count, 19))])[..., None]
    phases = rng.uniform(0, 2 * np.pi, tones_hz.shape)

    def heard(late_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        times_s = np.arange(-margin, SAMPLES + margin) / RATE_HZ - late_s[:, None]
        angles = (2 * np.pi * tones_hz * times_s[:, None] + phases).astype(np.float32)
        # As a difference from time zero, since a slow tone's own phase is huge.
        swing = (DEVIATION_HZ / tones_hz * (np.sin(angles) - np.sin(phases))).sum(axis=1)
        wave = np.cos(2 * np.pi * IF_HZ * times_s + swing + rng.uniform(0, 2 * np.pi, (count, 1)))
        noise = rng.normal(0, (0.5 * 10 ** (-snr_db / 10)) ** 0.5, wave.shape)
        return (wave + noise).astype(np.float32), DEVIATION_HZ * np.cos(angles).sum(axis=1).std(axis=1)

    (reference, bandwidths_hz), (mobile, _) = heard(0 * true_s), heard(true_s)
    layout = layout_for(RATE_HZ, -100e3)
    ours = reference_spectra(layout, reference[:, margin:-margin])
    # The search knows nothing of the delay. Then the windows are aligned, and it is fitted again.
    measured_s, windows = np.zeros(count), margin + np.arange(0, SAMPLES, layout.size)
    for _ in range(3):
        whole = np.clip(np.rint(measured_s * RATE_HZ), -margin, margin).astype(int)
        late_s = np.tile((measured_s - whole / RATE_HZ)[:, None], len(windows))
        fit = fit_delays(
            cross_spectra(layout, ours, mobile, windows + whole[:, None], late_s, np.zeros(count), 0.0),
            layout.bands_hz,
        )
        line = delay_lines(windows / RATE_HZ, fit, agreeing(fit, 1e-3))
        measured_s = measured_s + line.value
    return (
        measured_s,
        line.value_variance,
        1 / (SAMPLES / 2 * 10 ** (snr_db / 10) * (2 * np.pi * bandwidths_hz) ** 2),
    )


def experiment(snr_db: float, runs: int, seed: int = 0) -> tuple[np.ndarray, float, np.ndarray]:
    """Each station's variance and the bound, in ns², and every run's position error."""
    made, point_m = geometry()
    true_s, rng = made.differences_m(point_m)[0] / RADIO_SPEED_M_S, np.random.default_rng(seed)
    measured_s, variances_s2, bounds_s2 = np.array(
        [delays(true_s, snr_db, rng) for _ in range(runs)]
    ).transpose(1, 0, 2)
    errors_m = []
    for run_s, run_s2 in zip(measured_s, variances_s2, strict=True):
        found = solve(
            RangeProblem(
                made, np.arange(4), RADIO_SPEED_M_S * run_s, np.diag(RADIO_SPEED_M_S**2 * run_s2 + 1e-6)
            )
        )
        errors_m.append(np.hypot(*(found[0].point_m - point_m)) if found else np.inf)
    return 1e18 * ((measured_s - true_s) ** 2).mean(axis=0), 1e18 * bounds_s2.mean(), np.array(errors_m)
