"""What the USB and the rtl_tcp tuners share: the chip's rates, and a bounded queue of its buffers."""

import queue
import time

import numpy as np

from hardware.errors import DeviceError, InputError
from hardware.source import Delivery

CRYSTAL_HZ = 28_800_000
# The librtlsdr/librtlsdr fork leaves an R820T's last amplifier on automatic, even with manual gain.
FIXED_IF_GAIN = 10_008  # its code for the 16.3 dB at which Osmocom's library holds that amplifier
# It also picks an IF filter that ends where the outer stations do. Osmocom's is a tenth wider than they need.
FILTER_WIDTH = 1.36  # of the rate: asked for this, the fork's is at least as much wider at every rate
BACKLOG_S = 1.0  # beyond this the newest samples are dropped, and counted
STALLED_S = 2.0


def true_rate_hz(asked_hz: float) -> float:
    """The resampler's ratio is a whole number with its two low bits cleared."""
    if not (225_000 < asked_hz <= 300_000 or 900_000 < asked_hz <= 3_200_000):
        raise InputError(
            f"--rate {asked_hz:.0f}: a dongle samples at 226k to 300k or 901k to 3.2M; 2.4M is usual"
        )
    return (CRYSTAL_HZ << 22) / ((CRYSTAL_HZ << 22) // round(asked_hz) & ~3)


def tuning_rate_hz(asked_hz: float) -> float:
    """For planning tunings: a dongle's true rate, or that of a wider radio."""
    return asked_hz if asked_hz > 3_200_000 else true_rate_hz(asked_hz)


class Backlog:
    """From the thread that must never wait, to the one that does the work."""

    def __init__(self, rate_hz: float, buffer_bytes: int, stopped: str) -> None:
        self._queue: queue.Queue[Delivery] = queue.Queue(
            max(2, round(BACKLOG_S * rate_hz * 2 / buffer_bytes))
        )
        self._skipped, self._stopped = 0, stopped
        self._waited_s = 0.0  # not wall time, which also passes while the host is suspended
        self.ended = False

    def put(self, data: bytes) -> None:
        iq = np.frombuffer(data, np.uint8, len(data) // 2 * 2).reshape(-1, 2)
        try:
            self._queue.put_nowait(Delivery(iq, time.perf_counter(), self._skipped))
            self._skipped = 0
        except queue.Full:
            self._skipped += len(iq)

    def get(self, timeout_s: float) -> Delivery | None:
        try:
            delivery, self._waited_s = self._queue.get(timeout=timeout_s), 0.0
            return delivery
        except queue.Empty:
            self._waited_s += timeout_s
            if self.ended or self._waited_s > STALLED_S:
                raise DeviceError(self._stopped) from None
            return None
