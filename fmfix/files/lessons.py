"""What a GPS has taught about the stations' biases, kept from one drive to the next as JSON."""

import hashlib
import logging
from contextlib import suppress
from pathlib import Path

import msgspec
from platformdirs import user_state_path

from fmfix.files.text import read_bytes
from fmfix.files.writing import set_aside, write_whole
from fusion.events import Lesson, Lessons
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
    reference: str = ""  # a digest of the reference's place alone


def digest(*parts: object) -> str:
    return hashlib.sha256(msgspec.json.encode(parts)).hexdigest()[:16]


def state_path(kind: str, key: object) -> Path:
    """A file of this kind in the user's folder for programs' state."""
    return user_state_path("fmfix", appauthor=False) / f"{kind}-{digest(key)}.json"


def usual_path(site: Site) -> Path:
    """One file for each reference, so that a member of two clubs keeps both."""
    return state_path("lessons", site.reference)


class LessonsFile:
    """Nothing that is wrong with the file stops a drive, and nothing in it is written over unused."""

    def __init__(self, path: Path, site: Site, dongle: str | None = None) -> None:
        """`dongle` names the mobile's, as its source does. A replay does not know it."""
        self._path = path
        self._stations = len(site.stations)
        setup = [site.reference, [(s.frequency_hz, s.place) for s in site.stations]]
        if site.reference_rounding_deg:
            setup.append(site.reference_rounding_deg)
        self._setup, self._reference = digest(*setup), digest(site.reference)
        self._dongle = dongle
        self._stored_legs: tuple[Lesson, ...] = ()  # of earlier drives, until the first write
        self._is_foreign = False  # it is not ours to write
        self._warned = False

    def read(self) -> Lessons | None:
        try:
            kept = self._decoded()
        except InputError as error:
            log.warning("%s. Going on without lessons", error)
            self._is_foreign = True
            return None
        if kept is None:
            return None
        lessons, self._stored_legs = kept.lessons, kept.lessons.legs
        if kept.setup == self._setup and _is_same_dongle(kept.dongle, self._dongle or ""):
            log.info(
                "%s: holds what a GPS taught on %d legs of earlier drives", self._path, len(lessons.legs)
            )
            return lessons
        log.info("%s: the reference, the stations or the dongle have changed; learning afresh", self._path)
        if kept.reference != self._reference:
            return None
        return Lessons(stations_hz=(), crystals_ppm=(0.0, 0.0), legs=(), reference=lessons.reference)

    def _decoded(self) -> _Kept | None:
        if not self._path.exists() or not (raw := read_bytes(self._path, LIMIT_MB)).strip():
            return None
        with suppress(msgspec.DecodeError, UnicodeDecodeError):
            text = raw.decode("utf-8-sig")
            if msgspec.json.decode(text, type=_Head).fmfix_lessons > VERSION:
                raise InputError(f"{self._path}: is of a later fmfix; upgrade, or name another file")
            kept = msgspec.json.decode(text, type=_Kept)
            if _is_sound(kept.lessons, self._stations if kept.setup == self._setup else None):
                return kept
        try:
            aside = set_aside(self._path)
        except OSError as error:
            raise InputError.of_file(error, self._path) from None
        log.warning(
            "%s: is damaged, or holds no lessons; set aside as %s. Learning afresh", self._path, aside
        )
        return None

    def write(self, lessons: Lessons) -> None:
        """A full disk costs the lessons, and not the fixes."""
        if self._is_foreign:
            return
        kept = _Kept(VERSION, self._setup, self._dongle or "", lessons, self._reference)
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            if self._stored_legs and self._stored_legs[-1] not in lessons.legs:
                log.info("%s: the former lessons are kept as %s", self._path, set_aside(self._path))
            self._stored_legs = ()
            write_whole({self._path: msgspec.json.encode(kept)})
        except (OSError, InputError) as error:
            if not self._warned:
                log.warning("%s. What the GPS teaches will not be kept", error)
            self._warned = True


def _is_same_dongle(then: str, now: str) -> bool:
    """The first dongle has two names, and one that is not named may be any."""
    names = {"rtlsdr:0" if name == "rtlsdr" else name for name in (then, now) if name}
    return len(names) <= 1


def _is_sound(lessons: Lessons, stations: int | None) -> bool:
    """`stations` is how many the site has, if these are its lessons."""
    count = len(lessons.stations_hz)
    spreads: list[float | None] = [lessons.agreed_m]
    if lessons.reference:
        spreads.append(lessons.reference.radius95_m)
    for leg in lessons.legs:
        if {len(leg.misses_m), len(leg.variances_m2), len(leg.timing_m), len(leg.priors_m2)} != {count}:
            return False
        spreads += [*leg.variances_m2, *leg.priors_m2]
    return stations in (None, count) and all(spread is None or spread > 0 for spread in spreads)
