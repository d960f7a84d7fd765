"""The bytes that one simulated dongle delivers, by its own crystal."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from hardware.sim import programme
from hardware.sim.multipath import Scatterers, Street, surroundings
from hardware.sim.paths import RADIO_SPEED_M_S, Paths
from hardware.sim.route import Route, ecef_m
from hardware.sim.scenario import Broadcaster, Listener, Scenario
from hardware.sim.wideband import MARGIN, Wideband, channel_taps, unit
from hardware.source import BYTE_ZERO

WARMING_S = 200.0
WANDER_HZ = np.geomspace(0.002, 4.0, 40)

KNOT_RATE_HZ = 400e3  # phase is worked out this often and joined by lines; the images lie 55 dB down
PIECE = 32_768  # samples made at once: short enough for a straight path and for the cache
PIECE_M = 0.4  # among scatterers, the most travel in a piece; their fading is a straight line over it
NOISE_POOL = 1 << 21  # drawing fresh noise would cost more than all the stations
WIDE_HZ = 3.2e6  # beyond a dongle's rates, one FFT for all stations is quicker
NOMINAL_GAIN_DB = 29.7  # fills a quarter of the converter's range
NOMINAL_RMS = 40.0
DEEPEST_DB = 48.0  # below a tuning's strongest station, eight bits show nothing
DC_SPIKE = 0.6  # counts


class Crystal:
    def __init__(self, listener: Listener, seed: tuple[int, ...]) -> None:
        self._listener, rng = listener, np.random.default_rng(seed)
        # Tones whose sum has the spectrum of a rate that walks at random, with some white noise on top.
        self._hz = WANDER_HZ * rng.uniform(0.9, 1.1, len(WANDER_HZ))
        self._phases = rng.uniform(0, 2 * np.pi, len(WANDER_HZ))
        sizes = np.hypot(self._hz**-1.5, self._hz**-0.5)
        allan = np.sqrt(np.sum((2 * sizes * np.sin(np.pi * self._hz) ** 2) ** 2))
        self._sizes_s = sizes * 1e-9 * listener.wander_ppb / allan

    def fast_s(self, own_s: float) -> float:
        """How far its count is ahead of true time."""
        warmed_s = WARMING_S * (own_s + WARMING_S * np.expm1(-own_s / WARMING_S))
        steady_s = float(1e-6 * (self._listener.crystal_ppm * own_s + self._listener.drift_ppm_s * warmed_s))
        if not self._listener.wander_ppb:
            return steady_s
        return steady_s + float(self._sizes_s @ np.sin(2 * np.pi * self._hz * own_s + self._phases))


class Air:
    """One receiver's view of a scenario. Time is true time; the crystal has its own."""

    def __init__(self, scenario: Scenario, role: str) -> None:
        self.scenario = scenario
        self.rate_hz = scenario.rate_hz
        self._is_mobile = role == "mobile"
        self.listener = scenario.mobile if self._is_mobile else scenario.reference
        self._route = Route(self.listener)
        self._rng = np.random.default_rng([scenario.seed, 1, self._is_mobile])
        self._noise = self._rng.standard_normal((2, NOISE_POOL), np.float32)
        self._towers_m = [ecef_m(t.lat, t.lon, t.height_m) for t in scenario.station]
        self._carrier_errors_hz = np.random.default_rng([scenario.seed, 2]).uniform(
            -300, 300, len(scenario.station)
        )
        self._paths = Paths(scenario, role)
        self._crystal = Crystal(self.listener, (scenario.seed, 4, self._is_mobile))
        self._scatterers = surroundings(scenario, role, self._route)
        self._piece_size = PIECE * math.ceil(self.rate_hz / WIDE_HZ)
        if self._scatterers and (fastest_m_s := max((w.speed_m_s for w in self.listener.route), default=0.0)):
            self._piece_size = round(min(self._piece_size, PIECE_M / fastest_m_s * self.rate_hz))
        self._centre_hz = self._synthesizer_hz = self._phase = self._scale = 0.0
        self._locked_at = 0
        self._audible: list[int] = []
        self._noise_rms = float(np.sqrt(self.rate_hz / 200e3 / 2))

    def true_time_s(self, index: float) -> float:
        """When the sample of this count is taken, losses aside."""
        own_s = index / self.rate_hz
        return self.listener.start_s + own_s - self._crystal.fast_s(own_s)

    def tune(self, centre_hz: float, index: int, gain_db: float = NOMINAL_GAIN_DB) -> None:
        """Retune at this sample. The oscillator takes a new phase and some time to lock."""
        if centre_hz != self._centre_hz:
            rounding = np.random.default_rng([self.scenario.seed, 3, self._is_mobile, round(centre_hz)])
            self._centre_hz = centre_hz
            self._synthesizer_hz = rounding.uniform(-1, 1) * self.listener.synthesizer_hz
            self._phase = self._rng.uniform()
            self._locked_at = index + int(self._rng.uniform(0.003, 0.015) * self.rate_hz)
        heard = {
            k: self._snr_db(t) for k, t in enumerate(self.scenario.station) if self._hears(t.frequency_mhz)
        }
        faintest_db = max(heard.values(), default=0.0) - DEEPEST_DB
        self._audible = [
            k for k, db in heard.items() if self.scenario.station[k].echoes or db > max(faintest_db, 0)
        ]
        levels_db = list(heard.values())
        levels_db += [level_db for mhz, level_db in self.listener.spurs if self._hears(mhz)]
        power = sum(10 ** (level_db / 10) for level_db in levels_db) + 2 * self._noise_rms**2
        self._scale = NOMINAL_RMS / power**0.5 * 10 ** ((gain_db - NOMINAL_GAIN_DB) / 20)

    def _snr_db(self, station: Broadcaster) -> float:
        return (
            station.mobile_snr_db if self._is_mobile and station.mobile_snr_db is not None else station.snr_db
        )

    def _hears(self, frequency_mhz: float) -> bool:
        return abs(frequency_mhz * 1e6 - self._centre_hz) < 0.47 * self.rate_hz

    def samples(self, index: int, count: int) -> np.ndarray:
        """(count, 2) bytes, from the sample that the host counts as `index`."""
        drops = [(round(at_s * self.rate_hz), lost) for at_s, lost in self.listener.drops]
        cuts = {at for at, _ in drops if index < at < index + count}
        out = np.empty((count, 2), np.uint8)
        for start, stop in pairwise(
            sorted(
                {
                    *range(index, index + count, self._piece_size),
                    *cuts,
                    index + count,
                }
            )
        ):
            tick = start + sum(lost for at, lost in drops if at <= start)
            iq = self._piece(tick, stop - start, max(0, self._locked_at - start))
            iq *= np.float32(self._scale)
            self._distort(iq)
            iq += np.float32(BYTE_ZERO + 0.5 + DC_SPIKE)
            np.clip(iq, 0, 255, out=iq)
            out[start - index : stop - index, 0] = iq[0]
            out[start - index : stop - index, 1] = iq[1]
        return out

    def _distort(self, iq: np.ndarray) -> None:
        """The tuner's third-order compression, which makes intermodulation, and the converter's own noise."""
        if compression := self.listener.compression:
            iq *= 1 - np.float32(compression / NOMINAL_RMS**2) * np.minimum(
                iq[0] ** 2 + iq[1] ** 2, 6 * NOMINAL_RMS**2
            )
        if self.listener.converter_noise:
            self._add_noise(iq, self.listener.converter_noise)

    def _add_noise(self, iq: np.ndarray, rms: float) -> None:
        count = iq.shape[1]
        for row, at in enumerate(self._rng.integers(0, NOISE_POOL - count, 2)):
            iq[row] += np.float32(rms) * self._noise[row, at : at + count]

    def _piece(self, tick: int, count: int, unsettled: int) -> np.ndarray:
        stride = max(1, round(self.rate_hz / KNOT_RATE_HZ))
        by_fft = self.scenario.scattered or self.listener.compression or self.rate_hz > WIDE_HZ
        iq = self._filtered(tick, count, stride) if by_fft else self._summed(tick, count, stride)
        if unsettled := min(unsettled, count):
            wander = np.exp(1j * np.cumsum(self._rng.normal(0, 0.3, unsettled)))
            slewing = (iq[0, :unsettled] + 1j * iq[1, :unsettled]) * wander
            iq[:, :unsettled] = slewing.real, slewing.imag
        if self.listener.levels:
            iq *= np.float32(
                10 ** (np.interp(self.true_time_s(tick), *np.transpose(self.listener.levels)) / 20)
            )
        self._add_noise(iq, self._noise_rms)
        return iq

    def _summed(self, tick: int, count: int, stride: int) -> np.ndarray:
        """Ray by ray, which is the quicker way for a few."""
        knots = -(-count // stride) + 1
        along = np.linspace(0, 1, knots)
        between = (np.arange(stride, dtype=np.float32) / stride)[:, None]
        total = np.zeros((2, stride, knots - 1), np.float32)
        for amplitude, turns, modulation, _ in self._rays(tick, (knots - 1) * stride, along):
            phase = turns[0] % 1 + (turns[1] - turns[0]) * along + modulation / (2 * np.pi)
            start = (2 * np.pi * (phase - np.floor(phase)))[:-1].astype(np.float32)
            angle = start + between * (2 * np.pi * np.diff(phase)).astype(np.float32)
            total[0] += np.float32(amplitude) * np.cos(angle)
            total[1] += np.float32(amplitude) * np.sin(angle)
        return total.transpose(0, 2, 1).reshape(2, -1)[:, :count]

    def _filtered(self, tick: int, count: int, stride: int) -> np.ndarray:
        wide = Wideband(count, stride)
        first, span = tick - MARGIN * stride, wide.size * stride
        ends_s = self.true_time_s(first), self.true_time_s(first + span)
        rays: dict[Scatterers | Street, list[tuple[np.ndarray, np.ndarray]]] = {}
        for amplitude, turns, modulation, number in self._rays(first, span, np.arange(wide.size) / wide.size):
            taps = None
            if number is not None and self._scatterers:
                if (mast := self._scatterers[number]) not in rays:
                    rays[mast] = [mast.rays(at_s) for at_s in ends_s]
                waves_per_m = self.scenario.station[number].frequency_mhz * 1e6 / RADIO_SPEED_M_S
                samples_per_m = self.rate_hz / stride / RADIO_SPEED_M_S
                taps = np.array(
                    [
                        channel_taps(m * samples_per_m, gains * unit(-m * waves_per_m))
                        for m, gains in rays[mast]
                    ]
                )
            wide.add(turns[0] % 1 + modulation / (2 * np.pi), float(turns[1] - turns[0]), amplitude, taps)
        return wide.samples()

    def _rays(
        self, tick: int, span: int, along: np.ndarray
    ) -> Iterator[tuple[float, np.ndarray, np.ndarray, int | None]]:
        """Each signal's amplitude, its turns at both ends, its modulation, and whose direct ray it is."""
        ends_s = np.array([self.true_time_s(tick), self.true_time_s(tick + span)])
        own_s = np.array([tick, tick + span]) / self.rate_hz
        oscillator = (self._centre_hz + self._synthesizer_hz) * own_s + self._phase
        self._paths.move_to(ends_s)
        for number, station in ((k, self.scenario.station[k]) for k in self._audible):
            off = station.off_s is not None and station.off_s[0] <= ends_s[0] < station.off_s[1]
            if off:
                continue
            carrier_hz = station.frequency_mhz * 1e6 + self._carrier_errors_hz[number]
            late_s = self.listener.filter_tilt_ns * 1e-9 * (carrier_hz - self._centre_hz) / self.rate_hz
            late_s += station.delay_bias_m * self._is_mobile / RADIO_SPEED_M_S
            for echo, (gain, path_m) in enumerate(self._paths.of(station, self._towers_m[number])):
                sent_s = ends_s - path_m / RADIO_SPEED_M_S
                # Stations share no programme and no pilot phase.
                times_s = sent_s[0] - late_s + 0.01234567 * number + (sent_s[1] - sent_s[0]) * along
                modulation = programme.phase_rad((self.scenario.seed, number), station, times_s)
                amplitude = gain * 10 ** (self._snr_db(station) / 20)
                yield (
                    amplitude,
                    carrier_hz * sent_s - oscillator,
                    modulation,
                    None if echo or not station.echoes else number,
                )
        for frequency_mhz, level_db in self.listener.spurs:
            if self._hears(frequency_mhz):
                yield (
                    10 ** (level_db / 20),
                    frequency_mhz * 1e6 * own_s - oscillator,
                    np.zeros(len(along)),
                    None,
                )
