"""A limit on the size of files stands in for a full disk: a write fails at the same points."""

import resource
import shutil
import subprocess

import pytest

from fmfix.simulator.processes import FMFIX

COMMANDS = {
    "report": "replay SITE REFERENCE MOBILE --report old.html",
    "track": "replay SITE REFERENCE MOBILE --output old.gpx",
    "observables": "replay SITE REFERENCE MOBILE --observables old.csv",
    "profiles": "replay SITE REFERENCE MOBILE --profiles old.npz",
    "plot": "tdoa REFERENCE MOBILE --frequency 100.7 --plot old.png",
    "calibrate": "calibrate site.toml REFERENCE MOBILE --at 30.32489,-91.08403",
    "keygen": "keygen new",
    "plan": "plan example --near 35,-100 --stations 4 --output site.toml --force",
    "network": "network --demo --output old.csv --rejected new.csv",
    "simulate": "simulate . --seconds 0.2 --force",
    "simulate anew": "simulate new/pair --seconds 0.2",
    "record": "record SITE mobile --source MOBILE --force",
}


@pytest.mark.parametrize("name", COMMANDS)
def test_old_files_stay_whole_and_none_is_left_behind(name, pair, tmp_path):
    for old in (
        "old.html",
        "old.gpx",
        "old.csv",
        "old.npz",
        "old.png",
        "mobile.sigmf-meta",
        "mobile.sigmf-data",
    ):
        (tmp_path / old).write_text("old")
    shutil.copy(pair[0], tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    files = dict(zip(("SITE", "REFERENCE", "MOBILE"), pair, strict=True))
    done = subprocess.run(
        [*FMFIX, *(files.get(word, word) for word in COMMANDS[name].split())],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=False,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (40, 40)),
    )
    assert done.returncode == 2 and "nothing was changed" in done.stderr.splitlines()[-1], done.stderr
    assert {path: path.is_file() and path.read_bytes() for path in tmp_path.iterdir()} == before
