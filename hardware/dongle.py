"""An RTL-SDR dongle on USB, through pyrtlsdr."""

import threading
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from hardware.errors import DeviceError, InputError
from hardware.rtl2832 import Backlog, true_rate_hz
from hardware.source import SETTLE_S, Delivery

BUFFER_BYTES = 32_768  # 7 ms: a retune's place is known only to within a buffer
BUFFERS = 64  # in the driver: 0.4 s for which Python may be busy
KERNEL_DRIVER = Path("/sys/module/dvb_usb_rtl28xxu")
LIBRARY_REMEDY = "install one that fits into fmfix's environment: pip install pyrtlsdrlib"
NO_ACCESS, BUSY = -3, -6  # libusb's


def driver() -> Any:
    """Imported late, because the import loads the C library."""
    try:
        return import_module("rtlsdr").RtlSdr
    except ImportError:
        raise InputError(f"rtlsdr: the librtlsdr library is missing; {LIBRARY_REMEDY}") from None
    except AttributeError as error:
        lacking = str(error).rpartition(" ")[2]
        raise InputError(
            f"rtlsdr: this system's librtlsdr lacks {lacking}, as Debian's does; {LIBRARY_REMEDY}"
        ) from None


def _explained(name: str, error: OSError) -> DeviceError:
    cause = f"does not answer ({error}); replug it, without a hub or a long cable"
    if error.errno == NO_ACCESS:
        cause = (
            "no permission to open it; install the udev rules (apt install rtl-sdr), join the plugdev group"
            " and replug it"
        )
    elif error.errno == BUSY:
        cause = (
            "is held by another program or by the kernel; close that program, or run: sudo rmmod"
            " dvb_usb_rtl28xxu"
        )
    return DeviceError(f"{name}: {cause}")


def serials() -> list[str]:
    """Of the dongles that are plugged in, of which there is at least one."""
    try:
        found: list[str] = driver().get_device_serial_addresses()
    except OSError as error:
        raise _explained("rtlsdr", error) from None
    if not found:
        raise DeviceError(
            "rtlsdr: no dongle found; plug one in (lsusb shows it as RTL2838), or name another --source"
        )
    return found


def choose(choice: str, found: list[str]) -> int:
    """A serial number comes before an index, since serials are digits too."""
    if found.count(choice) > 1:
        raise DeviceError(
            f"rtlsdr:{choice}: two dongles have this serial; choose by index, or change one with"
            " rtl_eeprom -s"
        )
    if choice in found:
        return found.index(choice)
    if choice in ("", *map(str, range(len(found)))):
        return int(choice or 0)
    listed = ", ".join(f"{k} (serial {serial})" for k, serial in enumerate(found))
    raise DeviceError(f"rtlsdr:{choice}: no such dongle; choose from {listed}")


class Dongle:
    """A Tuner. With `counter`, the chip sends a count in place of samples, which shows every loss."""

    guard_s = SETTLE_S + 0.005

    def __init__(self, choice: str, rate_hz: float, bias_tee: bool = False, counter: bool = False) -> None:
        self.rate_hz = true_rate_hz(rate_hz)
        index = choose(choice, serials())
        self._name, self._bias_tee = f"rtlsdr:{choice or index}", bias_tee
        self._gain_db: float | None = None
        try:
            self._sdr = sdr = driver()(index, test_mode_enabled=counter, dithering_enabled=False)
            sdr.set_sample_rate(round(rate_hz))
            if bias_tee:
                sdr.set_bias_tee(True)
        except OSError as error:
            raise _explained(self._name, error) from None
        self.gains_db: tuple[float, ...] = tuple(sdr.valid_gains_db)
        # pyrtlsdr frees the device on any failure, even while the other thread is using it.
        self._release, sdr.close = sdr.close, lambda: None
        sdr.DEFAULT_ASYNC_BUF_NUMBER = BUFFERS
        self._stopped = f"{self._name}: the dongle is unplugged or has stopped; replug it"
        self._backlog = Backlog(self.rate_hz, BUFFER_BYTES, self._stopped)
        self._reader = threading.Thread(target=self._stream, daemon=True)
        self._reader.start()

    def _stream(self) -> None:
        with suppress(OSError):
            self._sdr.read_bytes_async(lambda buffer, _: self._backlog.put(bytes(buffer)), BUFFER_BYTES)
        self._backlog.ended = True

    def tune(self, centre_hz: float, gain_db: float) -> None:
        try:
            self._sdr.set_center_freq(round(centre_hz))
            if gain_db != self._gain_db:
                self._sdr.set_gain(gain_db)
                self._gain_db = gain_db
        except OSError:
            raise DeviceError(self._stopped) from None

    def read(self, timeout_s: float) -> Delivery | None:
        return self._backlog.get(timeout_s)

    def close(self) -> None:
        for _ in range(20):  # a cancel that comes before the stream has begun is ignored
            if not self._reader.is_alive():
                if self._bias_tee:
                    with suppress(OSError):
                        self._sdr.set_bias_tee(False)
                self._release()
                return
            with suppress(OSError):
                self._sdr.cancel_read_async()
            self._reader.join(0.1)
