"""Every command that writes, on a disk that is full at the start and on one that fills meanwhile."""

import shutil
import subprocess

import pytest

from fmfix.playback import packing
from testbed.processes import FMFIX

COMMANDS = {
    "report": "replay SITE REFERENCE MOBILE --report old.html",
    "track": "replay SITE REFERENCE MOBILE --output old.gpx",
    "observables": "replay SITE REFERENCE MOBILE --observables old.csv",
    "profiles": "replay SITE REFERENCE MOBILE --profiles old.npz",
    "plot": "tdoa REFERENCE MOBILE --frequency 100.7 --plot old.png",
    "calibrate": "calibrate site.toml REFERENCE MOBILE --at 30.32489,-91.08403",
    "pack": "pack SITE REFERENCE MOBILE --output old.zip --force",
    "keygen": "keygen new",
    "plan": "plan example --near 35,-100 --stations 4 --output site.toml --force",
    "network": "network --demo --output old.csv --rejected new.csv",
    "simulate": "simulate . --seconds 0.2 --force",
    "simulate anew": "simulate new/pair --seconds 0.2",
    "record": "record SITE mobile --source MOBILE --force",
}
OLD = (
    "old.html",
    "old.gpx",
    "old.csv",
    "old.npz",
    "old.png",
    "old.zip",
    "mobile.sigmf-meta",
    "mobile.sigmf-data",
)
# The mount ends with its namespace, so the files are carried to it and back.
ON_A_FULL_TMPFS = """
here=$PWD && mount -t tmpfs -o size=128k full "$0" && mv ./* "$0" && cd "$0" || exit 99
cat /dev/zero >ballast 2>/dev/null
"$@"
code=$?
rm ballast && cp -a . "$here" && exit $code
"""


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    command = ["unshare", "--map-root-user", "--mount", "sh", "-c"]
    mount = tmp_path_factory.mktemp("mount")
    if not shutil.which("unshare") or subprocess.call([*command, 'mount -t tmpfs full "$0"', mount]):
        pytest.skip("this host lets no user mount a file system")
    return [*command, ON_A_FULL_TMPFS, mount]


@pytest.fixture
def filling(program):
    """A limit on the size of files lets the first check pass, and fails the write itself."""
    return [program("prlimit"), "--fsize=40"]


@pytest.mark.parametrize("disk", ["full", "filling"])
@pytest.mark.parametrize("name", COMMANDS)
def test_old_files_stay_whole_and_none_is_left_behind(name, disk, request, pair, tmp_path):
    for old in OLD:
        (tmp_path / old).write_text("old")
    shutil.copy(pair[0], tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    files = dict(zip(("SITE", "REFERENCE", "MOBILE"), pair, strict=True))
    done = subprocess.run(
        [*request.getfixturevalue(disk), *FMFIX, *(files.get(word, word) for word in COMMANDS[name].split())],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 2 and "nothing was changed" in done.stderr.splitlines()[-1], done.stderr
    assert {path: path.is_file() and path.read_bytes() for path in tmp_path.iterdir()} == before


def test_pack_has_no_file_with_a_name_while_it_works(cli, pair, tmp_path, monkeypatch):
    """So a kill leaves none behind."""
    seen, texts = [], packing._texts
    monkeypatch.setattr(
        packing, "_texts", lambda *given: seen.append(list(tmp_path.iterdir())) or texts(*given)
    )
    assert cli("pack", *pair, "--output", tmp_path / "piece.zip").code == 0 and seen == [[]]
