"""What a GPS has taught about the stations' biases, kept from one drive to the next as JSON."""

import hashlib
import logging
import os
from pathlib import Path

import msgspec

from fmfix.files.text import read_bytes
from fmfix.files.writing import write_whole
from fusion.gps import Lessons
from fusion.site import Site
from hardware.errors import InputError

log = logging.getLogger(__name__)

VERSION = 1
LIMIT_MB = 2


class _Head(msgspec.Struct):
    fmfix_lessons: int  # the version


class _Kept(_Head):
    setup: str  # a digest of the reference's place and the stations
    dongle: str
    lessons: Lessons


def _digest(*parts: object) -> str:
    return hashlib.sha256(msgspec.json.encode(parts)).hexdigest()[:16]


def usual_path(site: Site) -> Path:
    """One file for each reference, so that a member of two clubs keeps both."""
    folder = (
        os.environ.get("XDG_STATE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".local" / "state"
    )
    return Path(folder) / "fmfix" / f"lessons-{_digest(site.reference)}.json"


class LessonsFile:
    def __init__(self, path: Path, site: Site, dongle: str | None = None) -> None:
        """`dongle` names the mobile's, as its source does. A replay does not know it."""
        self._path = path
        self._stations = len(site.stations)
        self._setup = _digest(site.reference, [(s.frequency_hz, s.place) for s in site.stations])
        self._dongle = dongle
        self._writable = True

    def read(self) -> Lessons | None:
        """A file that is no lessons file of this release is refused, so that it is not written over."""
        if not self._path.exists() or not (raw := read_bytes(self._path, LIMIT_MB)).strip():
            return None
        try:
            raw = raw.removeprefix(b"\xef\xbb\xbf")
            if msgspec.json.decode(raw, type=_Head).fmfix_lessons != VERSION:
                raise InputError(f"{self._path}: is of a later fmfix; upgrade, or name another file")
            kept = msgspec.json.decode(raw, type=_Kept)
        except (msgspec.DecodeError, UnicodeDecodeError):
            raise self._damaged() from None
        if kept.setup != self._setup or (self._dongle and kept.dongle not in ("", self._dongle)):
            log.info(
                "%s: the reference, the stations or the dongle have changed; learning afresh", self._path
            )
            return None
        for leg in kept.lessons.legs:
            sizes = {len(leg.misses_m), len(leg.variances_m2), len(leg.timing_m), len(leg.priors_m2)}
            if sizes != {self._stations} or any(
                v is not None and v <= 0 for v in leg.variances_m2 + leg.priors_m2
            ):
                raise self._damaged()
        log.info(
            "%s: holds what a GPS taught on %d legs of earlier drives", self._path, len(kept.lessons.legs)
        )
        return kept.lessons

    def _damaged(self) -> InputError:
        return InputError(f"{self._path}: is damaged, or is no file of lessons; delete it, or name another")

    def write(self, lessons: Lessons) -> None:
        """A full disk costs the lessons, and not the fixes."""
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            write_whole(
                {self._path: msgspec.json.encode(_Kept(VERSION, self._setup, self._dongle or "", lessons))}
            )
        except (OSError, InputError) as error:
            if self._writable:
                log.warning("%s. What the GPS teaches will not be kept", error)
            self._writable = False
