"""Write a file whole or not at all, and keep the one that was there."""

import errno
import glob
import math
import os
import stat
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import count
from pathlib import Path

from hardware.errors import InputError

DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EIO)  # no mistake of the user's


@dataclass(frozen=True, slots=True)
class Retention:
    most_bytes: float = math.inf
    longest_s: float = math.inf


def _is_device(path: Path) -> bool:
    return path.exists() and not path.is_file() and not path.is_dir()


@contextmanager
def draft_of(path: Path, secret: bool = False) -> Iterator[Path]:
    """A file beside `path` that takes its place once the block has ended well. A pipe is written as it is."""
    draft, target = path, path.resolve()
    try:
        if _is_device(path):
            yield path
            return
        handle, name = tempfile.mkstemp(target.suffix, f"{target.stem[:100]}.draft-", target.parent)
        os.close(handle)
        yield (draft := Path(name))
        if not secret:
            os.umask(mask := os.umask(0o077))
            draft.chmod(stat.S_IMODE(target.stat().st_mode) if target.exists() else 0o666 & ~mask)
        with draft.open("rb+") as file:
            os.fsync(file.fileno())  # some file systems find themselves full only now
        draft.replace(target)
    except (OSError, InputError) as error:
        cause = error if isinstance(error, OSError) else error.__cause__
        if not isinstance(cause, OSError) or isinstance(cause, BrokenPipeError):
            raise
        raise InputError.of_file(OSError(cause.errno, cause.strerror, path), kept=True) from None
    finally:
        if draft != path:
            draft.unlink(missing_ok=True)


def write_whole(contents: Mapping[Path, str | bytes], secret: bool = False) -> None:
    """No file is replaced until all are written."""
    with ExitStack() as stack:
        for path, content in contents.items():
            stack.enter_context(draft_of(path, secret)).write_bytes(
                content.encode() if isinstance(content, str) else content
            )


def dated_name(path: Path) -> Path:
    """A free name beside this file, with the time at which it was last written."""
    written = datetime.fromtimestamp(path.stat().st_mtime, UTC)
    stem = f"{path.stem}.{written:%Y-%m-%dT%H%M%SZ}"
    names = (f"{stem}{path.suffix}" if k == 1 else f"{stem}_{k}{path.suffix}" for k in count(1))
    return next(path.with_name(name) for name in names if not path.with_name(name).exists())


def set_aside(path: Path) -> Path | None:
    """Give this file a dated name, if it holds anything. Returns that name."""
    if not path.is_file() or not path.stat().st_size:
        return None
    return path.resolve().rename(dated_name(path.resolve()))


def set_aside_files(path: Path) -> list[Path]:
    """Those that have had this name, with the oldest first."""
    path = path.resolve()
    pattern = f"{glob.escape(path.stem)}.????-??-??T??????Z*{glob.escape(path.suffix)}"
    return sorted(path.parent.glob(pattern), key=lambda each: (each.stat().st_mtime, each.name))


def check_writable(path: Path, live: bool = False) -> None:
    """So that no work is done for an output that cannot be kept. A `live` run can do without a disk."""
    if _is_device(path):
        return
    if path.is_dir() or not path.resolve().parent.is_dir():
        raise InputError(f"{path}: is not a file in a folder that exists; choose another place")
    try:
        if path.exists():
            path.open("ab").close()
        with tempfile.TemporaryFile(dir=path.resolve().parent, buffering=0) as probe:
            probe.write(b"\n")
    except OSError as error:
        if not (live and error.errno in DISK_FAULTS):
            raise InputError.of_file(OSError(error.errno, error.strerror, path), kept=True) from None
