"""SigMF archives. A plain one is read in place, and a compressed one is unpacked to a temporary file."""

import atexit
import lzma
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from typing import IO

from hardware.captures.description import Samples
from hardware.captures.sigmf_reader import MAX_META_BYTES, read_metadata, samples_of
from hardware.errors import InputError

ENDINGS = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
TIGHTEST, SMALL_BYTES = 50, 32 << 20  # radio samples are mostly noise, and pack to a tenth at best
MOST_MEMBERS = 1000


def _unpacked(path: Path, source: IO[bytes], size_bytes: int) -> Path:
    if size_bytes > shutil.disk_usage(tempfile.gettempdir()).free:
        raise InputError(
            f"{path}: unpacks to {size_bytes >> 20} MB, more than the temporary folder has free;"
            f" unpack it elsewhere"
        )
    with tempfile.NamedTemporaryFile(prefix="fmfix-", delete=False) as copy:
        atexit.register(Path(copy.name).unlink, missing_ok=True)
        shutil.copyfileobj(source, copy)
    return Path(copy.name)


def _check_size(path: Path, unpacked_bytes: int, members: int) -> None:
    if unpacked_bytes > max(SMALL_BYTES, TIGHTEST * path.stat().st_size) or members > MOST_MEMBERS:
        raise InputError(
            f"{path}: unpacks to over {TIGHTEST} times its size or {MOST_MEMBERS} files, which no recording"
            " does; if you trust it, unpack it yourself"
        )


def _read(path: Path, stack: ExitStack) -> Samples:
    opened: Callable[[str], IO[bytes]]
    offsets: dict[str, int] = {}
    if path.suffix.lower() == ".zip":
        packed = stack.enter_context(zipfile.ZipFile(path))
        sizes, opened = {m.filename: m.file_size for m in packed.infolist() if not m.is_dir()}, packed.open
        _check_size(path, sum(sizes.values()), len(sizes))
    else:
        plain = path.suffix.lower() == ".sigmf"
        tar = stack.enter_context(tarfile.open(path, "r:" if plain else "r:*"))  # noqa: SIM115
        for count, member in enumerate(tar):  # before the next header is sought, by unpacking this member
            _check_size(path, (member.offset_data + member.size) * (not plain), count)
        sizes, opened = {m.name: m.size for m in tar if m.isfile()}, tar.extractfile  # type: ignore[assignment]
        offsets = {m.name: m.offset_data for m in tar if plain}
    names = [name for name in sizes if "/._" not in "/" + name]  # macOS adds those
    metas = [name for name in names if name.endswith(".sigmf-meta")]
    if len(metas) != 1:
        raise InputError(f"{path}: holds {len(metas)} recordings, not one; unpack it and name one")
    meta = read_metadata(path, opened(metas[0]).read(MAX_META_BYTES + 1))
    own = PurePosixPath(meta.whole.dataset or "").name
    data = next((n for n in names if PurePosixPath(n).name == own or n.endswith(".sigmf-data")), None)
    if data is None:
        raise InputError(f"{path}: holds metadata but no samples; archive the recording again")
    if data in offsets:
        return samples_of(path, meta, path, offsets[data], sizes[data])
    return samples_of(path, meta, _unpacked(path, opened(data), sizes[data]), 0, sizes[data])


def read_archive(path: Path) -> Samples:
    try:
        with ExitStack() as stack:
            return _read(path, stack)
    except (
        tarfile.TarError,
        zipfile.BadZipFile,
        EOFError,
        zlib.error,
        lzma.LZMAError,
        RuntimeError,
    ) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{path}: not a whole SigMF archive ({cause}); copy it again or unpack it") from None
