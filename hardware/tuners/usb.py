"""Which dongles are plugged in, and why one does not open."""

import ctypes
import re
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from hardware.errors import DeviceError
from hardware.tuners.library import Library

NO_ACCESS, BUSY, NOT_SUPPORTED = -3, -6, -12  # libusb's
MODULE = "dvb_usb_rtl28xxu"
# rmmod alone lasts only until the next replug.
KERNEL_CURE = f"echo 'blacklist {MODULE}' | sudo tee /etc/modprobe.d/fmfix.conf && sudo rmmod {MODULE}"
MODPROBE_FOLDERS = ("etc/modprobe.d", "run/modprobe.d", "usr/lib/modprobe.d", "lib/modprobe.d")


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
