"""The errors that a person can put right."""

import errno
import importlib.util
import sys
from pathlib import Path

REMEDIES = {
    errno.ENOENT: "check the name and the folder",
    errno.EISDIR: "name a file in it",
    errno.EACCES: "check its permissions",
    errno.ENOSPC: "free some space; what was written so far is whole",
    errno.EFBIG: "use another disk; what was written so far is whole",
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
