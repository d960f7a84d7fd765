"""Channel measurements made straight from a scene's rays, without any samples.

Simulating samples takes longer than the drive itself. This takes a fiftieth of that, so that ranging and
position can be judged on hours of driving. It has the simulator's echoes at both receivers, its crystals, the
hops and the noise. It has no interference, no lost samples and no quiet passages, and the lock never fails.
"""

from collections.abc import Iterator
from itertools import count

import numpy as np

from fmfix.files.scenario import site_of
from fusion.channel import BANDS, RADIO_SPEED_M_S, legendre, phasor
from fusion.correlation.cross_spectra import BINS, WINDOW_S
from fusion.correlation.snapshots import (
    CROWDED,
    MISMATCH,
    MOST_TERMS,
    SIGNIFICANT,
    USUAL_TERMS,
    Series,
    delay_spread,
    fading_rate_hz2,
    pulse_pair_hz,
)
from fusion.correlation.tdoa import fit_carriers, fit_lines
from fusion.measurement import Carrier, ChannelMeasurement, Epoch, MeanSpectrum, Snapshots
from hardware.sim.air import Crystal
from hardware.sim.multipath import surroundings
from hardware.sim.route import Route, ecef_m
from hardware.sim.scenario import Scenario
from receiver.schedule import DWELL_S, any_covers, plan_schedule

WINDOWS = 44  # of a visit, after the tuner has settled
BANDS_HZ = BINS / WINDOW_S * (np.arange(BANDS) - (BANDS - 1) / 2)
TIMES_S = WINDOW_S * (np.arange(WINDOWS) - (WINDOWS - 1) / 2)
CLEAREST = 300.0  # on a whole band, the neighbours and the tuner keep the usual station's SNR under this
BANDWIDTH_HZ = 21e3  # RMS, of a programme
PROGRAMME = np.exp(-0.5 * (BANDS_HZ / BANDWIDTH_HZ) ** 2)
PROGRAMME /= PROGRAMME.sum()
LEVER = PROGRAMME * BANDS_HZ / (2 * np.pi * PROGRAMME @ BANDS_HZ**2)  # from phases to a delay


class Channels:
    def __init__(self, scene: Scenario) -> None:
        self._scene, self._rng = scene, np.random.default_rng([scene.seed, 41])
        self._route = Route(scene.mobile)
        self._echoes = surroundings(scene, "mobile", self._route)
        self._crystals = [
            Crystal(ear, (scene.seed, 4, k)) for k, ear in enumerate((scene.reference, scene.mobile))
        ]
        self._stations_hz = np.array([round(s.frequency_mhz * 1e6) for s in scene.station], float)
        self._towers_m = np.array([ecef_m(s.lat, s.lon, s.height_m) for s in scene.station])
        home = Route(scene.reference)
        self._home_ranges_m = np.linalg.norm(self._towers_m - home.ecef_m(0.0), axis=1)
        self._at_home = np.ones((len(scene.station), BANDS), complex)
        for row, mast in enumerate(surroundings(scene, "reference", home)):
            excess_m, gains = mast.rays(0.0)
            self._at_home[row] = gains @ phasor(
                -np.outer(excess_m, self._stations_hz[row] + BANDS_HZ) / RADIO_SPEED_M_S
            )
        self._centres_hz = plan_schedule(site_of(scene).channels_hz, scene.rate_hz).centres_hz
        self._rounding_hz = self._rng.uniform(-400, 400, len(self._centres_hz))
        span_hz = (-scene.rate_hz / 2, scene.rate_hz / 2)
        self._rows = [
            [row for row, hz in enumerate(self._stations_hz) if any_covers(span_hz, [centre_hz], hz)]
            for centre_hz in self._centres_hz
        ]
        self._arcs = count()

    def epochs(self) -> Iterator[Epoch]:
        scene, visits = self._scene, round(1 / DWELL_S)
        zero_time_s = scene.start_unix_s + scene.reference.start_s + scene.reference.clock_error_s
        for second in range(int(scene.seconds)):
            epoch = Epoch(
                "mobile", second, second + 1.0, mobile_heard=True, hopping=True, zero_time_s=zero_time_s
            )
            for visit in range(visits * second, visits * (second + 1)):
                rows = self._rows[visit % len(self._rows)]
                epoch.shared |= set(self._stations_hz[rows].tolist())
                at_s = (visit + 1) * DWELL_S - WINDOWS * WINDOW_S / 2
                if not any(tunnel.from_s < at_s < tunnel.to_s for tunnel in scene.tunnel):
                    epoch.measurements += self._visit(visit % len(self._rows), at_s)
            yield epoch

    def _channels(self, rows: list[int], true_s: np.ndarray) -> np.ndarray:
        """The mobile's echoes over the reference's, by station, window and band. `true_s` has three times."""
        channels = np.ones((len(rows), WINDOWS, BANDS), complex)
        if self._echoes:
            along = np.linspace(-1, 1, WINDOWS)[:, None]
            parabola = np.hstack([along * (along - 1) / 2, 1 - along**2, along * (along + 1) / 2])
            for channel, row in zip(channels, rows, strict=True):
                excess_m, gains = map(
                    np.array, zip(*(self._echoes[row].rays(t, true_s[1]) for t in true_s), strict=True)
                )
                excess_s = excess_m / RADIO_SPEED_M_S
                turning = (parabola @ gains) * phasor(-self._stations_hz[row] * (parabola @ excess_s))
                channel[:] = turning @ phasor(-np.outer(excess_s[1], BANDS_HZ))
        return channels / self._at_home[rows, None]

    def _series(self, channels: np.ndarray, variances: np.ndarray) -> Series:
        """`variances` is the noise of the mean of all windows, by station and band."""
        for most in (USUAL_TERMS, MOST_TERMS):
            terms = np.linalg.pinv(legendre(WINDOWS, most)) @ channels
            powers = np.abs(terms) ** 2 @ PROGRAMME
            if np.median(powers[:, -3:].sum(axis=1) / powers.sum(axis=1)) < CROWDED:
                break
        significant = (np.abs(terms) ** 2 / variances[:, None]).mean(axis=2) > SIGNIFICANT
        kept = np.maximum.accumulate((significant | (np.arange(most) == 0))[:, ::-1], axis=1)[:, ::-1]
        return Series(terms * kept[..., None], kept.sum(axis=1, keepdims=True), variances)

    def _visit(self, tuning: int, at_s: float) -> list[ChannelMeasurement]:
        scene, rng, rows = self._scene, self._rng, self._rows[tuning]
        stations, stations_hz = [scene.station[row] for row in rows], self._stations_hz[rows]
        own_s = at_s + TIMES_S[-1] * np.array([-1, 0, 1])
        home_s, mobile_s = np.array([[crystal.fast_s(t) for t in own_s] for crystal in self._crystals])
        true_s, clock_s = scene.reference.start_s + own_s - home_s, mobile_s - home_s
        here_m = np.array([self._route.ecef_m(t) for t in true_s])
        further_m = (
            np.linalg.norm(here_m - self._towers_m[rows, None], axis=2) - self._home_ranges_m[rows, None]
        )
        direct_s = further_m / RADIO_SPEED_M_S + clock_s
        rate = (clock_s[2] - clock_s[0]) / (own_s[2] - own_s[0])
        carriers_hz = self._rounding_hz[tuning] - stations_hz * (direct_s[:, 2] - direct_s[:, 0]) / (
            own_s[2] - own_s[0]
        )
        tilt_s = 1e-9 * scene.mobile.filter_tilt_ns * (stations_hz - self._centres_hz[tuning]) / scene.rate_hz
        biases_s = np.array([s.delay_bias_m for s in stations]) / RADIO_SPEED_M_S + tilt_s

        channels = self._channels(rows, true_s)
        powers = (np.abs(channels) ** 2 @ PROGRAMME).mean(axis=1)
        home_powers = np.abs(self._at_home[rows]) ** 2 @ PROGRAMME
        home_snrs = 10 ** (np.array([s.snr_db for s in stations]) / 10) * home_powers
        snrs = 10 ** (
            np.array([s.snr_db if s.mobile_snr_db is None else s.mobile_snr_db for s in stations]) / 10
        )
        snrs *= powers * home_powers
        noises = powers * (1 / snrs + 1 / home_snrs + 1 / CLEAREST) / (100e3 * WINDOW_S)  # of one window
        noise = rng.normal(size=(*channels.shape, 2)).view(complex)[..., 0]
        channels += noise * np.sqrt(noises[:, None, None] / PROGRAMME / 2)

        # What correlation does with the windows: their delays, their mean frequency, and the series.
        gains = channels @ PROGRAMME
        slopes_s = -((channels @ LEVER) / gains).imag.clip(-4e-6, 4e-6)
        kept = np.ones(gains.shape, bool)
        phase_variances = noises[:, None] / np.abs(gains) ** 2 / 2
        lines = fit_lines(TIMES_S, slopes_s, kept * 1.0, phase_variances / (2 * np.pi * BANDWIDTH_HZ) ** 2)
        carriers = fit_carriers(TIMES_S, gains, phase_variances, kept)
        turning_hz = pulse_pair_hz(channels, np.tile(PROGRAMME**0.5, (len(rows), 1)), WINDOW_S)
        channels *= phasor(-turning_hz[:, None] * TIMES_S)[..., None] / np.sqrt(powers)[:, None, None]
        series = self._series(channels, (noises / powers)[:, None] / PROGRAMME / WINDOWS + MISMATCH**2)
        moments, span_s = delay_spread(series, BANDS_HZ), WINDOWS * WINDOW_S
        depths = moments.amplitude.var(axis=1) / (moments.amplitude**2).mean(axis=1)
        rates_hz2 = fading_rate_hz2(moments.amplitude, span_s)
        home_slopes_s = np.log(np.abs(self._at_home[rows])) @ LEVER

        found = []
        for k, station_hz in enumerate(stations_hz.tolist()):
            delay_s = float(direct_s[k, 1] + biases_s[k])
            snapshots = Snapshots(
                terms=series.terms[k, : series.counts[k, 0]],
                variances=series.variances[k],
                bands_hz=BANDS_HZ,
                at_s=at_s,
                span_s=span_s,
                delay_s=delay_s,
                frequency_hz=float(carriers_hz[k] + turning_hz[k]),
                spread_s2=float(moments.spread_s2[k]),
                noise_s2=float(moments.noise_s2[k]),
                reference_slope_s=float(home_slopes_s[k]),
                reference_slope_s2=1e-16,
                level=float(np.sqrt(powers[k]) * moments.amplitude[k].mean()),
                fading_depth=float(depths[k]),
                fading_rate_hz2=float(rates_hz2[k]),
            )
            carrier = Carrier(
                at_s=at_s,
                phase_cycles=rng.uniform(),
                phase_sigma_cycles=float(carriers.phase.value_variance[k] ** 0.5),
                frequency_hz=float(carriers_hz[k] + carriers.phase.slope[k]),
                frequency_sigma_hz=float(carriers.phase.slope_variance[k] ** 0.5),
                arc=next(self._arcs),
            )
            measurement = ChannelMeasurement(
                station_hz=station_hz,
                at_s=at_s,
                delay_s=delay_s + float(lines.value[k]),
                sigma_s=float(lines.value_variance[k] ** 0.5),
                phase_residual_s=0.0,
                clock=1,
                tuning=(self._centres_hz[tuning],) * 2,
                snr=float(min(snrs[k], home_snrs[k])),
                sir=1e3,
                offset_hz=-1e-6 * scene.reference.crystal_ppm * station_hz,
                fading_depths=(0.0, float(depths[k])),
                carrier=carrier if carriers.steady[k] else None,
                profile=MeanSpectrum(BANDS_HZ, *[PROGRAMME] * 4),
                windows=WINDOWS,
                snapshots=snapshots,
                rate=float(rate),
                rate_sigma=0.1e-6,
            )
            found.append(measurement)
        return found
