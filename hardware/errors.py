"""The errors that a person can put right."""

import errno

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
        # `kept`: the file was to be replaced, and has not been.
        return cls(
            f"{name}: {cause};"
            f" {remedy.replace('what was written so far is whole', 'nothing was changed') if kept else remedy}"
        )


class DeviceError(InputError):
    """A dongle is missing or has stopped. It may come back."""
