import os
import shutil
from contextlib import closing
from pathlib import Path
from statistics import median_low
from types import SimpleNamespace

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the fmfix command does, before NumPy loads

import numpy as np

from fmfix.cli import main
from testbed.processes import Field

RECORDINGS = Path(__file__).parent.parent / "recordings"
REAL_TIME = (Path(__file__).parent / "live", Path(__file__).parent / "hardware" / "tuners")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keeps the real-time tests in one worker, because two at once would starve each other."""
    for item in items:
        if item.path.parent in REAL_TIME:
            item.add_marker(pytest.mark.xdist_group("real-time"))


def pytest_runtest_setup(item):
    """The real-time tests mostly wait, so the other workers fill the cores, but must give way to them.

    Their group is the largest, and so the first that its worker runs.
    """
    if item.path.parent not in REAL_TIME and "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "nice"):
        os.nice(19)


@pytest.fixture(autouse=True)
def own_state_folder(tmp_path_factory, monkeypatch):
    """No test may read or write the lessons or the cached maps of whoever runs it."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))


@pytest.fixture(autouse=True)
def no_arithmetic_fault(caplog):
    """The engine outlives a LinAlgError, which would else pass for a gap in the fixes."""
    yield
    faults = [record.exc_info[1] for record in caplog.get_records("call") if record.exc_info]
    assert not [
        fault for fault in faults if isinstance(fault, np.linalg.LinAlgError) and fault.args != ("meant",)
    ]


@pytest.fixture
def cli(capsys):
    """Runs the command in this process."""

    def run(*arguments):
        try:
            code = main(list(map(str, arguments)))
        except SystemExit as exit:
            code = exit.code
        out, err = capsys.readouterr()
        return SimpleNamespace(code=code, out=out, err=err)

    return run


@pytest.fixture
def refused(cli):
    """Runs a command that must fail as bad input does, and returns its one line."""

    def run(*arguments):
        result = cli(*arguments)
        assert (result.code, result.out, result.err.count("\n")) == (2, "", 1), result
        return result.err

    return run


@pytest.fixture(scope="session")
def pair():
    """The arguments that replay the shipped recordings."""
    return [RECORDINGS / name for name in ("site.toml", "reference.sigmf-meta", "mobile.sigmf-meta")]


@pytest.fixture
def field(tmp_path):
    with closing(Field(tmp_path)) as made:
        yield made


@pytest.fixture
def assert_right():
    """Checks live fixes of a scene without multipath."""

    def check(fixes):
        seen = [(fix.elapsed_s, fix.error_m, fix.radius95_m) for fix in fixes]
        # A fix is dated by the hosts' clocks, which may be 40 ms off: half a metre at this speed.
        assert all(error_m < 3 * radius_m + 0.5 for _, error_m, radius_m in seen), seen
        # A receiver that joins late in an epoch gives one rough fix, whose radius says so.
        assert median_low(fix.error_m for fix in fixes) < 3 or len(fixes) == 1, seen

    return check


@pytest.fixture(scope="session")
def program():
    """The path of a system program. Without it a test is skipped, except in CI."""

    def find(name):
        if path := shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin"):
            return path
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")

    return find
