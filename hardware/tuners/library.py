"""Load pyrtlsdr on whichever librtlsdr this host has, and keep that library's remarks off the terminal."""

import ctypes
import io
import logging
import os
import sys
import tempfile
from contextlib import redirect_stdout
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Any

from hardware.errors import InputError

log = logging.getLogger(__name__)

# pyrtlsdr binds these as it is imported. Osmocom's library lacks them, and fmfix can do without.
OPTIONAL = ("rtlsdr_set_dithering", "rtlsdr_set_gpio_", "rtlsdr_get_gpio_")
REMEDIES = {
    "darwin": "run: brew install libusb, and in fmfix's environment: pip install pyrtlsdrlib",
    "win32": "run in fmfix's environment: pip install pyrtlsdrlib",
    "linux": "run: sudo apt install rtl-sdr, or in fmfix's environment: pip install pyrtlsdrlib",
}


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
