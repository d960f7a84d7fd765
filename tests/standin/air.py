"""The dongle behind the stand-in for libusb: air.py SOCKET SCENARIO ROLE. Killing it unplugs it.

It tunes to what the registers say, and prints the gain registers at each retune.
"""

import os
import socket
import struct
import sys
import time
from collections import defaultdict, deque
from contextlib import closing, suppress
from pathlib import Path

from fmfix.files.scenario import read_scenario
from hardware.sim.air import Air

STRONG_DB = 12  # the antenna clips the converter at the first gain that fmfix tries
START, TUNER, DEMODULATOR, SYSTEM = range(4)
CRYSTAL_HZ, BUFFER, LATEST_S = 28.8e6, 16_384, 0.5
MESSAGE = struct.Struct("4d")


def centre_hz(tuner, demodulator):
    whole = 13 + 4 * (tuner[0x14] & 63) + (tuner[0x14] >> 6)
    fraction = (tuner[0x16] << 8 | tuner[0x15]) / 65536
    oscillator_hz = 2 * CRYSTAL_HZ * (whole + fraction) / (2 << (tuner[0x10] >> 5))
    mixer = demodulator[0x119] << 16 | demodulator[0x11A] << 8 | demodulator[0x11B]
    return oscillator_hz - (-mixer % 2**22) * CRYSTAL_HZ / 2**22


def gain_db(tuner):
    return 2.2 * (tuner[0x05] & 15) + 1.15 * (tuner[0x07] & 15) + 3.5 * ((tuner[0x0C] & 15) - 8) + STRONG_DB


def automatic(tuner, demodulator):
    """The amplifiers that are under automatic gain control."""
    loops = {
        "LNA": not tuner[0x05] & 0x10,
        "mixer": tuner[0x07] & 0x10,
        "VGA": tuner[0x0C] & 0x10,  # only then does the demodulator's loop reach it
        "digital": demodulator[0x019] & 0x20,
    }
    return [name for name, on in loops.items() if on]


class Chip:
    def __init__(self, bus, air):
        self._bus, self._air = bus, air
        self._zero_s = time.monotonic() - (time.time() - air.scenario.start_unix_s)
        self._registers = defaultdict(lambda: defaultdict(int))
        self._writes, self._unread, self._tuned, self._index = deque(), b"", None, None
        self._sent = 0

    def _index_at(self, monotonic_s):
        index = 0.0
        for _ in range(3):
            index += (monotonic_s - self._zero_s - self._air.true_time_s(index)) * self._air.rate_hz
        return round(index)

    def _listen(self):
        with suppress(BlockingIOError):
            if not (data := self._bus.recv(1 << 16, socket.MSG_DONTWAIT)):
                raise ConnectionError
            self._unread += data
        whole = len(self._unread) // MESSAGE.size * MESSAGE.size
        for kind, address, value, at_s in MESSAGE.iter_unpack(self._unread[:whole]):
            self._writes.append((self._index_at(at_s), int(kind), int(address), int(value)))
        self._unread = self._unread[whole:]

    def _obey(self):
        """Each write takes effect at its own sample, however late this process comes to it."""
        while self._writes and (self._index is None or self._writes[0][0] <= self._index):
            index, kind, address, value = self._writes.popleft()
            self._registers[kind][address] = value
            self._index = index if kind == START else self._index
            if (kind, address) == (SYSTEM, 0x3001):
                print("bias tee", value & 1, flush=True)
        tuner, demodulator = self._registers[TUNER], self._registers[DEMODULATOR]
        if (
            self._index is not None
            and (state := (centre_hz(tuner, demodulator), gain_db(tuner))) != self._tuned
        ):
            self._tuned = state
            self._air.tune(state[0], self._index, state[1])
            print(f"tuned {state[0] / 1e6:.2f} automatic", *automatic(tuner, demodulator), flush=True)

    def play(self):
        while True:
            now = self._index_at(time.monotonic())
            self._listen()
            self._obey()
            if self._index is None or now < self._index + (wanted := BUFFER - self._sent % BUFFER):
                time.sleep(0.002)
            elif now > self._index + LATEST_S * self._air.rate_hz:
                self._index = now  # as when the host has stalled
            else:
                count = min(wanted, self._writes[0][0] - self._index) if self._writes else wanted
                self._bus.sendall(self._air.samples(self._index, count).tobytes())
                self._index, self._sent = self._index + count, self._sent + count

    def close(self):
        self._index = None
        with suppress(OSError):
            self._listen()
        self._obey()


if __name__ == "__main__":
    # Made before any host connects, since a real chip streams at once.
    path, air = sys.argv[1], Air(read_scenario(Path(sys.argv[2])), sys.argv[3])
    with suppress(PermissionError):
        os.nice(-15)  # a real chip keeps its pace however busy the host is
    with socket.create_server(path, family=socket.AF_UNIX) as server:
        print("plugged in", flush=True)
        while True:
            with server.accept()[0] as bus, suppress(OSError), closing(Chip(bus, air)) as chip:
                chip.play()
