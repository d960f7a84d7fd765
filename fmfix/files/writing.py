"""Write a file whole or not at all."""

import os
import stat
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from hardware.errors import InputError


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
        handle, name = tempfile.mkstemp(target.suffix, ".fmfix-", target.parent)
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


def check_writable(path: Path) -> None:
    """So that no work is done for an output that cannot be kept."""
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
        raise InputError.of_file(OSError(error.errno, error.strerror, path), kept=True) from None
