"""The errors that a person can put right."""

import errno
import importlib.util
import sys
from contextvars import ContextVar
from pathlib import Path

REMEDIES = {
    errno.ENOENT: "check the name and the folder",
    errno.EISDIR: "name a file in it",
    errno.EACCES: "check its permissions",
    errno.ENOSPC: "free some space; what was written so far is whole",
    errno.EFBIG: "use another disk; what was written so far is whole",
}
AS_FLAGS = ContextVar("as_flags", default=False)  # the command line sets it
PYTHON_NAMES = {
    "capture-if": "if_hz",
    "centre": "centre_hz",
    "frequency": "frequency_hz",
    "height": "height_m",
    "no-track": "track=False",
    "rate": "rate_hz",
    "search": "search_s",
    "truth-offset": "truth_offset_s",
}


class InputError(ValueError):
    """Bad input. The message is one line: what was given, the cause, and the remedy."""

    @classmethod
    def of_file(cls, error: OSError, path: object = None, kept: bool = False) -> "InputError":
        cause = (error.strerror or str(error)).lower()
        name = error.filename or path or "output"
        remedy = REMEDIES.get(error.errno or 0, "choose another place")
        if kept:  # the file was to be replaced, and has not been
            remedy = remedy.replace("what was written so far is whole", "nothing was changed")
        return cls(f"{name}: {cause}; {remedy}")

    @classmethod
    def of_missing(cls, purpose: object, package: str) -> "InputError":
        """pipx and uv give fmfix an environment that a plain pip does not reach."""
        home = Path(sys.prefix)
        if (home / "pipx_metadata.json").exists():
            command = f"pipx inject fmfix {package}"
        elif importlib.util.find_spec("pip") is None:
            command = f'uv pip install --python "{sys.executable}" {package}'
        else:
            command = f'"{sys.executable}" -m pip install {package}'
        return cls(f"{purpose} needs {package}; install it with: {command}")


class DeviceError(InputError):
    """A dongle is missing or has stopped. It may come back."""


def option(flag: str, receiver: str = "") -> str:
    """An option as the reader of a message gives it: as a flag of a command, or an argument in Python."""
    if AS_FLAGS.get():
        return f"--{receiver}-{flag}" if receiver else f"--{flag}"
    return PYTHON_NAMES.get(flag, flag.replace("-", "_"))
