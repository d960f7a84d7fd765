"""A short piece of a run as one zip file, with all that someone else needs to replay it."""

import platform
import re
import shutil
import tempfile
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, requires, version
from io import FileIO
from pathlib import Path

import msgspec

from fmfix.files.block_log import Opening, read_events, write_event, write_opening
from fmfix.files.nmea_log import Point
from fmfix.files.site import as_written, site_text
from fmfix.files.truth import LONGEST_GAP_S, Truth
from fmfix.files.writing import draft_of
from fmfix.playback.recorded import Inputs
from fmfix.playback.replaying import Window, fixes_of, within
from fusion.engine import Engine, Settings
from fusion.events import GpsReport, Lessons
from fusion.fix import Fix, iso_time, utc_of
from hardware.errors import InputError

VERSION = 1
PRIVACY = "It holds no key, but it shows where the reference stands and where the mobile was."
README = """A piece of an fmfix run{simulated}. To replay it, unpack it and run:

    fmfix replay site.toml signals.log --format jsonl{truth}

That should give the lines of fixes.jsonl. about.json has the versions that made them.
{privacy}
"""


def _versions() -> dict[str, str]:
    found = {"fmfix": version("fmfix"), "python": platform.python_version(), "system": platform.platform()}
    for need in requires("fmfix") or ():
        name = re.split(r"[^\w-]", need)[0]
        with suppress(PackageNotFoundError):
            found[name] = version(name)
    return found


def _write_log(file: FileIO, inputs: Inputs, settings: Settings, window: Window) -> None:
    """A GPS's reports from before the piece are left out, since they would show the whole drive."""
    write_opening(file, Opening(inputs.site.channels_hz, settings, inputs.simulated))
    begun = False
    for event in within(window, inputs.events(settings.timing, window.from_s)):
        begun |= not isinstance(event, GpsReport | Lessons)
        if begun or isinstance(event, Lessons):
            write_event(file, event)


def _points_around(truth: Truth, fixes: Sequence[Fix]) -> list[Point]:
    """On the fixes' clock, and rounded as the table has them."""
    times_s = [at_s for fix in fixes if (at_s := utc_of(fix)) is not None]
    if not times_s:
        return []
    lacking_s = float(times_s[0] - truth.in_its_time(times_s[0]))
    return [
        (round(at_s + lacking_s, 3), round(lat, 8), round((lon + 180) % 360 - 180, 8))
        for at_s, lat, lon in truth.points
        if times_s[0] - LONGEST_GAP_S < at_s + lacking_s < times_s[-1] + LONGEST_GAP_S
    ]


def _texts(inputs: Inputs, window: Window, fixes: Sequence[Fix], truth: Truth | None) -> dict[str, str]:
    about = {"version": VERSION, "from_s": window.from_s, "to_s": window.to_s, "versions": _versions()}
    # The site is written anew, because the user's own comments may be private.
    texts = {
        "site.toml": site_text(inputs.site, "Packed by fmfix."),
        "about.json": msgspec.json.encode(about).decode(),
    }
    if points := _points_around(truth, fixes) if truth else []:
        rows = [f"{iso_time(at_s)},{lat:.8f},{lon:.8f}\n" for at_s, lat, lon in points]
        texts["truth.csv"] = "time,lat,lon\n" + "".join(rows)
        fixes = list(map(Truth.of_points(points).scored, fixes))
    texts["fixes.jsonl"] = msgspec.json.Encoder().encode_lines(fixes).decode()
    texts["README.txt"] = README.format(
        simulated=" on simulated signals" if inputs.simulated else "",
        truth=" --truth truth.csv" if points else "",
        privacy=PRIVACY,
    )
    return texts


def pack(
    path: Path, inputs: Inputs, settings: Settings, window: Window, truth: Truth | None
) -> tuple[int, int]:
    """Returns how many fixes and epochs it holds. They are made from the packed log itself."""
    inputs.settle_times(settings.timing.search_s, truth)
    # These two files have no names, so a kill leaves nothing behind.
    folder = path.resolve().parent
    try:
        with (
            tempfile.TemporaryFile(dir=folder, buffering=0) as signals,
            tempfile.TemporaryFile(dir=folder) as piece,
        ):
            _write_log(signals, inputs, settings, window)
            engine = Engine(as_written(inputs.site), settings, from_peers=True)
            if not (fixes := list(fixes_of(engine, read_events(signals, path)))):
                raise InputError(
                    f"{inputs.paths[0]}: has no signals from {window.from_s:g} s on; give an earlier --from"
                )
            with zipfile.ZipFile(piece, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                for name, text in _texts(inputs, window, fixes, truth).items():
                    archive.writestr(name, text)
                with archive.open("signals.log", "w", force_zip64=True) as member:
                    signals.seek(0)
                    shutil.copyfileobj(signals, member)
            signals.close()
            piece.seek(0)
            with draft_of(path) as draft, draft.open("wb") as file:
                shutil.copyfileobj(piece, file)
    except OSError as error:
        raise InputError.of_file(error, path, kept=True) from None
    return sum(fix.status == "ok" for fix in fixes), len(fixes)
