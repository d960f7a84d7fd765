"""Load whichever librtlsdr this host has, list the dongles plugged in, and say why one does not open."""

import ctypes
import io
import logging
import os
import re
import sys
import tempfile
from contextlib import redirect_stdout, suppress
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from hardware.errors import DeviceError, InputError

log = logging.getLogger(__name__)

# pyrtlsdr binds these as it is imported. Osmocom's library lacks them, and fmfix can do without.
OPTIONAL = ("rtlsdr_set_dithering", "rtlsdr_set_gpio_", "rtlsdr_get_gpio_")
REMEDIES = {
    "darwin": "run: brew install libusb, and in fmfix's environment: pip install pyrtlsdrlib",
    "win32": "run in fmfix's environment: pip install pyrtlsdrlib",
    "linux": "run: sudo apt install rtl-sdr, or in fmfix's environment: pip install pyrtlsdrlib",
}

NO_ACCESS, BUSY, NOT_SUPPORTED = -3, -6, -12  # libusb's
MODULE = "dvb_usb_rtl28xxu"
# rmmod alone lasts only until the next replug.
KERNEL_CURE = f"echo 'blacklist {MODULE}' | sudo tee /etc/modprobe.d/fmfix.conf && sudo rmmod {MODULE}"
MODPROBE_FOLDERS = ("etc/modprobe.d", "run/modprobe.d", "usr/lib/modprobe.d", "lib/modprobe.d")


class _Forgiving(ctypes.CDLL):
    def __getitem__(self, name: str) -> Any:
        try:
            return super().__getitem__(name)
        except AttributeError:
            if not name.startswith(OPTIONAL):
                raise
            return lambda *arguments: 0


@dataclass(frozen=True, slots=True)
class Library:
    device: Any  # pyrtlsdr's class
    functions: Any

    @property
    def is_fork(self) -> bool:
        """Whether it is librtlsdr/librtlsdr, which the pyrtlsdrlib wheel holds."""
        return hasattr(self.functions, "rtlsdr_set_tuner_if_mode")

    @property
    def name(self) -> str:
        return "the librtlsdr/librtlsdr fork" if self.is_fork else "Osmocom's librtlsdr"

    @property
    def file(self) -> str:
        return str(self.functions._name)


@cache
def load() -> Library:
    """Imported late, because the import loads the C library."""
    remedy, plain = REMEDIES.get(sys.platform, REMEDIES["linux"]), ctypes.CDLL
    ctypes.CDLL = _Forgiving  # type: ignore[misc]
    try:
        # The wheel prints each of its files that does not load, which would spoil the results.
        with redirect_stdout(said := io.StringIO()):
            module = import_module("rtlsdr")
    except ImportError:
        raise InputError(f"rtlsdr: the librtlsdr library is missing or does not load; {remedy}") from None
    except AttributeError as error:
        raise InputError(
            f"rtlsdr: this librtlsdr is too old, and lacks {str(error).split()[-1]}; {remedy}"
        ) from None
    finally:
        ctypes.CDLL = plain  # type: ignore[misc]
        for line in said.getvalue().splitlines():
            log.debug("%s", line)
    return Library(module.RtlSdr, module.librtlsdr)


class Remarks:
    """Until it is closed, what C code writes to standard error goes to the debug log."""

    def __init__(self) -> None:
        self._python = sys.stderr
        self._python.flush()
        self._terminal = open(os.dup(2), "w", buffering=1, errors="backslashreplace")  # noqa: SIM115
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        os.dup2(self._file.fileno(), 2)
        if self._python is sys.__stderr__:
            sys.stderr = self._terminal

    def drain(self) -> str:
        """What has been written since the last call."""
        if not self._file.tell():
            return ""
        self._file.seek(0)
        text = self._file.read().decode(errors="replace")
        self._file.seek(0)
        self._file.truncate()
        for line in text.splitlines():
            log.debug("librtlsdr: %s", line)
        return text

    def close(self) -> None:
        self.drain()
        os.dup2(self._terminal.fileno(), 2)
        if sys.stderr is self._terminal:
            sys.stderr = self._python
        self._terminal.close()
        self._file.close()


@dataclass(frozen=True, slots=True)
class Plugged:
    product: str | None  # None: it would not open to say
    serial: str | None


def kernel_driver_loaded(root: Path = Path("/")) -> bool:
    return (root / "sys/module" / MODULE).exists()


def kernel_driver_barred(root: Path = Path("/")) -> bool:
    rule = re.compile(rf"^\s*(blacklist|install)\s+{MODULE.replace('_', '[-_]')}\b", re.MULTILINE)
    for path in (path for folder in MODPROBE_FOLDERS for path in (root / folder).glob("*.conf")):
        with suppress(OSError):
            if rule.search(path.read_text(errors="replace")):
                return True
    return False


def explained(name: str, error: OSError) -> DeviceError:
    held = "is held by another program; close that program"
    causes = {
        "linux": {
            NO_ACCESS: "no permission to open it; install the udev rules (apt install rtl-sdr), join the"
            " plugdev group and replug it",
            BUSY: f"is held by another program or by the kernel; close that program, or run: {KERNEL_CURE}",
        },
        "win32": {NOT_SUPPORTED: "has no WinUSB driver; install one for its interface 0 with Zadig"},
    }
    cause = ({NO_ACCESS: held, BUSY: held} | causes.get(sys.platform, {})).get(error.errno or 0)
    return DeviceError(
        f"{name}: {cause or f'does not answer ({error}); replug it, without a hub or a long cable'}"
    )


def plugged(library: Library) -> list[Plugged]:
    """At least one. Reading a serial number opens the dongle, which Windows refuses while it is in use."""
    found = []
    for index in range(library.functions.rtlsdr_get_device_count()):
        maker, product, serial = ((ctypes.c_ubyte * 256)() for _ in range(3))
        failed = library.functions.rtlsdr_get_device_usb_strings(index, maker, product, serial)
        texts = (bytes(text).partition(b"\0")[0].decode(errors="replace") for text in (product, serial))
        found.append(Plugged(None, None) if failed else Plugged(*texts))
    if not found:
        raise DeviceError(
            "rtlsdr: no dongle found; plug one in (it shows as RTL2838), or name another --source"
        )
    return found


def listing(found: list[Plugged]) -> str:
    return ", ".join(
        f"{k} ({'in use or not permitted' if d.serial is None else f'serial {d.serial}'})"
        for k, d in enumerate(found)
    )


def choose(choice: str, found: list[Plugged]) -> int:
    """A serial number comes before an index, since serials are digits too."""
    serials = [dongle.serial for dongle in found]
    if choice and serials.count(choice) > 1:
        raise DeviceError(
            f"rtlsdr:{choice}: two dongles have this serial; choose by index, or change one with"
            f" rtl_eeprom -s"
        )
    if choice and choice in serials:
        return serials.index(choice)
    if choice in ("", *map(str, range(len(found)))):
        return int(choice or 0)
    raise DeviceError(f"rtlsdr:{choice}: no such dongle; choose from {listing(found)}")
