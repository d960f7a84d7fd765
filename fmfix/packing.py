"""A short piece of a run as one zip file, with all that someone else needs to replay it."""

import platform
import re
import tempfile
import zipfile
from collections.abc import Sequence
from contextlib import closing, suppress
from importlib.metadata import PackageNotFoundError, requires, version
from pathlib import Path

import numpy as np

from fmfix.files.block_log import LogWriter, Opening
from fmfix.files.site import read_site, site_text
from fmfix.files.truth import LONGEST_GAP_S, Truth, read_truth
from fmfix.files.writing import draft_of
from fmfix.playback.recorded import Inputs, Logged, replayed
from fmfix.playback.window import Window, within
from fmfix.readout.formats import json_text
from fusion.engine import Settings
from fusion.fix import Fix, iso_time, utc_of
from fusion.gps import GpsReport, Lessons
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


def _write_log(path: Path, inputs: Inputs, settings: Settings, window: Window) -> None:
    """A GPS's reports from before the piece are left out, since they would show the whole drive."""
    opening = Opening(inputs.site.channels_hz, settings, inputs.simulated)
    begun = False
    with closing(LogWriter(path, opening)) as writer:
        for event in within(window, inputs.events(settings.timing, window.from_s)):
            begun |= not isinstance(event, GpsReport | Lessons)
            if begun or isinstance(event, Lessons):
                writer.write(event)


def _truth_csv(truth: Truth, fixes: Sequence[Fix]) -> str | None:
    """Its points around these fixes, on their clock."""
    times_s = [at_s for fix in fixes if (at_s := utc_of(fix)) is not None]
    if truth.times_s is None or not times_s:
        return None
    logged_s = truth.times_s + (times_s[0] - truth.in_its_time(times_s[0]))
    near = np.flatnonzero((logged_s > times_s[0] - LONGEST_GAP_S) & (logged_s < times_s[-1] + LONGEST_GAP_S))
    rows = [
        f"{iso_time(logged_s[k])},{truth.lats[k]:.8f},{(truth.lons[k] + 180) % 360 - 180:.8f}\n" for k in near
    ]
    return "time,lat,lon\n" + "".join(rows) if rows else None


def pack(
    path: Path, inputs: Inputs, settings: Settings, window: Window, truth: Truth | None
) -> tuple[int, int]:
    """Returns how many fixes and epochs it holds. They are made from the packed files themselves."""
    inputs.settle_times(settings.timing.search_s, truth)
    with tempfile.TemporaryDirectory(prefix=".fmfix-", dir=path.resolve().parent) as name:
        folder = Path(name)
        # Written anew, because the user's own comments may be private.
        (folder / "site.toml").write_text(site_text(inputs.site, "Packed by fmfix."), "utf-8")
        _write_log(folder / "signals.log", inputs, settings, window)
        fixes = list(replayed(Logged(read_site(folder / "site.toml"), folder / "signals.log"), settings))
        if not fixes:
            raise InputError(
                f"{inputs.paths[0]}: has no signals from {window.from_s:g} s on; give an earlier --from"
            )
        texts = {
            "about.json": json_text(
                {"version": VERSION, "from_s": window.from_s, "to_s": window.to_s, "versions": _versions()}
            )
        }
        if table := truth and _truth_csv(truth, fixes):
            (folder / "truth.csv").write_text(table, "utf-8")
            fixes = list(map(read_truth(str(folder / "truth.csv")).scored, fixes))
        texts["fixes.jsonl"] = "".join(json_text(fix) + "\n" for fix in fixes)
        texts["README.txt"] = README.format(
            simulated=" on simulated signals" * inputs.simulated,
            truth=" --truth truth.csv" * bool(table),
            privacy=PRIVACY,
        )
        with (
            draft_of(path) as draft,
            zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        ):
            for member in sorted(folder.iterdir()):
                archive.write(member, member.name)
            for member_name, text in texts.items():
                archive.writestr(member_name, text)
    return sum(fix.status == "ok" for fix in fixes), len(fixes)
