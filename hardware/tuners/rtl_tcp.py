"""A dongle behind the rtl_tcp program."""

import socket
import struct
import threading
import time
from contextlib import suppress
from urllib.parse import urlsplit

from hardware.errors import DeviceError, InputError
from hardware.source import Delivery
from hardware.tuners.rtl2832 import FILTER_WIDTH, FIXED_IF_GAIN, Backlog, true_rate_hz

FREQUENCY, RATE, GAIN_MODE, GAIN, DIGITAL_AGC, BIAS_TEE = 1, 2, 3, 4, 8, 14
BANDWIDTH, IF_MODE = 0x40, 0x46  # the fork's; Osmocom's rtl_tcp ignores them
BUFFER_BYTES = 32_768
R82XX = (5, 6, 7)  # tuner types
GUARD_S = 0.09  # nothing marks a retune: the command, the I2C writes, the lock, and a buffer of 55 ms
START_S = 0.3  # of samples at rtl_tcp's own rate, which may still be on their way
TIMEOUT_S = 2.0
# In tenths of a dB, by the tuner's type. The driver rounds any other gain up, or refuses it.
R82XX_GAINS = (
    0, 9, 14, 27, 37, 77, 87, 125, 144, 157, 166, 197, 207, 229, 254, 280, 297, 328, 338, 364, 372, 386, 402,
    421, 434, 439, 445, 480, 496,
)  # fmt: skip
GAINS = {
    1: (-10, 15, 40, 65, 90, 115, 140, 165, 190, 215, 240, 290, 340, 420),  # E4000
    2: (-99, -40, 71, 179, 192),  # FC0012
    3: (-99, -73, -65, -63, -60, -58, -54, 58, 61, 63, 65, 67, 68, 70, 71,
        179, 181, 182, 184, 186, 188, 191, 197),  # FC0013
    4: (0,),  # FC2580
}  # fmt: skip


class RtlTcp:
    """A Tuner."""

    driver = ""  # rtl_tcp does not say

    def __init__(self, url: str, rate_hz: float, bias_tee: bool = False) -> None:
        self.rate_hz, self._bias_tee = true_rate_hz(rate_hz), bias_tee
        self._gain_db: float | None = None
        self._stopped = f"{url}: the stream has stopped; check its dongle, and start rtl_tcp again"
        try:
            parts = urlsplit(url.removeprefix("rtl_tcp:"))
            address = parts.hostname or "127.0.0.1", parts.port or 1234
            began_s = time.perf_counter()
            self._socket = socket.create_connection(address, TIMEOUT_S)
        except ValueError:
            raise InputError(f"{url}: is not an address; write it like rtl_tcp://192.168.1.20:1234") from None
        except OSError as error:
            raise DeviceError(
                f"{url}: cannot connect ({error.strerror or error}); start rtl_tcp -a ADDRESS there"
            ) from None
        self.guard_s = GUARD_S + min(0.05, time.perf_counter() - began_s)  # connecting takes one round trip
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._file = self._socket.makefile("rb")
        greeting = b""
        with suppress(OSError):
            greeting = self._file.read(12)
        if greeting[:4] != b"RTL0":
            self._file.close()
            self._socket.close()
            raise DeviceError(
                f"{url}: does not greet like rtl_tcp; check the port, and that no other client uses it"
            )
        self._backlog = Backlog(self.rate_hz, BUFFER_BYTES, self._stopped)
        self._send(RATE, round(rate_hz))
        self._send(GAIN_MODE, 1)
        self._send(DIGITAL_AGC, 0)
        tuner_type = int.from_bytes(greeting[4:8], "big")
        self.gains_db = tuple(tenths / 10 for tenths in GAINS.get(tuner_type, R82XX_GAINS))
        if tuner_type in R82XX:
            self._send(IF_MODE, FIXED_IF_GAIN)
            self._send(BANDWIDTH, round(FILTER_WIDTH * rate_hz))
        if bias_tee:
            self._send(BIAS_TEE, 1)
        self._reader = threading.Thread(target=self._stream, daemon=True)
        self._reader.start()
        time.sleep(START_S)  # a retune sent now would queue behind the set-up, and outlast its guard

    def _send(self, command: int, value: int) -> None:
        try:
            self._socket.sendall(struct.pack(">Bi", command, value))
        except OSError:
            raise DeviceError(self._stopped) from None

    def _stream(self) -> None:
        ready_s = time.perf_counter() + START_S
        with suppress(OSError):
            while len(data := self._file.read(BUFFER_BYTES)) == BUFFER_BYTES:
                if time.perf_counter() > ready_s:
                    self._backlog.put(data)
        self._backlog.ended = True

    def tune(self, centre_hz: float, gain_db: float) -> None:
        # The frequency goes last, since its change can be seen in the samples.
        if gain_db != self._gain_db:
            self._send(GAIN, round(10 * gain_db))
            self._gain_db = gain_db
        self._send(FREQUENCY, round(centre_hz))

    def read(self, timeout_s: float) -> Delivery | None:
        return self._backlog.get(timeout_s)

    def close(self) -> None:
        with suppress(OSError, DeviceError):
            if self._bias_tee:
                self._send(BIAS_TEE, 0)
            self._socket.shutdown(socket.SHUT_RDWR)
        self._reader.join(TIMEOUT_S)
        self._file.close()
        self._socket.close()
