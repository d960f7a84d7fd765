"""Raw samples on standard input, in one tuning, from any radio's own program."""

import logging
import os
import queue
import threading
import time
from collections import deque
from collections.abc import Iterator

import numpy as np

from hardware.captures.description import RAW_FORMS, Description
from hardware.captures.recording import CHUNK_S, RATES_HZ, as_pairs, upright
from hardware.errors import InputError
from hardware.source import Chunk

log = logging.getLogger(__name__)

NAME = "standard input"
FIRST_S, STALLED_S = 20.0, 4.0  # a radio may take long to open
JUDGED_S = 2.0  # of samples: more than a radio's own buffers can deliver in a rush
QUEUE = 32  # chunks; beyond it the writer waits


class Pipe:
    """A Source. If its samples come at the pace of a radio it is `live`, and this host's clock dates them."""

    path, driver = NAME, ""

    def __init__(self, said: Description, descriptor: int = 0) -> None:
        if said.rate_hz is None or said.centre_hz is None or said.second_centre_hz is not None:
            raise InputError(f"{NAME}: nothing says its rate and its one centre; give --rate and --centre")
        form = said.form or "cu8"
        if not RATES_HZ[0] <= said.rate_hz <= RATES_HZ[1] or (form[0] == "r" and said.if_hz is None):
            raise InputError(f"{NAME}: give a --rate of 150k to 100M, and for real samples --capture-if")
        if os.isatty(descriptor):
            raise InputError(
                f"{NAME}: is a terminal; pipe a radio into it, as in: rtl_sdr -f 100.1M -s 2.4M - | fmfix …"
            )
        self.rate_hz = said.rate_hz
        self._swapped = bool(said.swap_iq)
        self.dtype = np.dtype(RAW_FORMS[form[1:]])
        centre_hz, self._side = upright(
            said.centre_hz, said.rate_hz, said.if_hz if form[0] == "r" else None, self._swapped
        )
        self.centres_hz = (centre_hz,)
        self.span_hz = (
            -self.rate_hz / 2 if self._side <= 0 else 0.0,
            self.rate_hz / 2 if self._side >= 0 else 0.0,
        )
        self._queue: queue.Queue[tuple[bytes | None, float]] = queue.Queue(QUEUE)
        self._sample_bytes = self.dtype.itemsize * (1 if self._side else 2)
        threading.Thread(target=self._read, args=(descriptor,), daemon=True).start()

        self._held = deque([self._next(FIRST_S)])
        while self._held[-1][0] and len(self._held) * CHUNK_S < JUDGED_S:
            self._held.append(self._next(STALLED_S))
        if not self._held[0][0]:
            raise InputError(f"{NAME}: has ended without a sample; check the program that feeds it")
        first = self._held[0][0] + (self._held[-1][0] or b"")
        if first.count(b"\r\n") >= max(8, first.count(b"\n") - 2):
            raise InputError(
                f"{NAME}: has a carriage return before every byte 0x0A, as Windows' text mode adds; record to"
                " a file, or use rtl_tcp"
            )
        self.live = self._held[-1][1] - self._held[0][1] > 0.4 * CHUNK_S * len(self._held)
        self.start_s = said.start_s

    def _read(self, descriptor: int) -> None:
        size, part = round(CHUNK_S * self.rate_hz) * self._sample_bytes, bytearray()
        while data := os.read(descriptor, size - len(part)):
            part += data
            if len(part) == size:
                self._queue.put((bytes(part), time.perf_counter()))
                part.clear()
        if len(part) >= self._sample_bytes:
            self._queue.put(
                (bytes(part[: len(part) // self._sample_bytes * self._sample_bytes]), time.perf_counter())
            )
        self._queue.put((b"", time.perf_counter()))

    def _next(self, patience_s: float) -> tuple[bytes | None, float]:
        """Empty at the end, and None after a stall."""
        try:
            return self._queue.get(timeout=patience_s)
        except queue.Empty:
            return None, time.perf_counter() - patience_s

    def arrivals(self) -> Iterator[tuple[Chunk, float]]:
        """Each chunk, dated only by --start-time, and when its end arrived."""
        index = 0
        while True:
            data, arrived_s = self._held.popleft() if self._held else self._next(STALLED_S)
            if data is None:
                raise InputError(
                    f"{NAME}: has stalled after {index / self.rate_hz:.1f} s, which are kept whole; check the"
                    " radio and the program that feeds it"
                )
            if not data:
                log.info("%s has ended after %.1f s", NAME, index / self.rate_hz)
                return
            iq = as_pairs(np.frombuffer(data, self.dtype), bool(self._side), self._swapped)
            time_s = None if self.start_s is None else self.start_s + index / self.rate_hz
            yield Chunk(iq, index, self.centres_hz[0], 0, time_s), arrived_s
            index += len(iq)

    def chunks(self) -> Iterator[Chunk]:
        return (chunk for chunk, _ in self.arrivals())
