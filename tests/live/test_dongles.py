"""The real pyrtlsdr and the real rtl_tcp, on a stand-in librtlsdr."""

import json
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest
import sigmf

from benchmarks.processes import FMFIX, free_port, wait_for
from benchmarks.scenes import with_station
from fmfix.files.scenario import town

STANDIN = Path(__file__).parent.parent / "standin"


@pytest.fixture(scope="module")
def no_wheel(tmp_path_factory):
    """pyrtlsdr tries the library in the pyrtlsdrlib wheel first, so hide that."""
    folder = tmp_path_factory.mktemp("hidden")
    (folder / "pyrtlsdrlib.py").write_text("raise ImportError\n")
    return {"PYTHONPATH": str(folder)}


@pytest.fixture(scope="module")
def driver(tmp_path_factory, program, no_wheel):
    folder = tmp_path_factory.mktemp("driver")
    subprocess.run(
        [
            program("cc"),
            "-shared",
            "-fPIC",
            "-O2",
            "-pthread",
            "-o",
            folder / "librtlsdr.so",
            STANDIN / "librtlsdr.c",
        ],
        check=True,
    )
    for version in (0, 2):
        (folder / f"librtlsdr.so.{version}").symlink_to("librtlsdr.so")
    return no_wheel | {"LD_LIBRARY_PATH": str(folder)}


class Dongle:
    def __init__(self, field, driver, folder, role):
        self._field, self._role, self._bus = field, role, Path(folder) / role
        self.env = driver | {"STANDIN_SOCKET": str(self._bus)}

    def plug(self):
        self.air = self._field.start(
            sys.executable, STANDIN / "air.py", self._bus, self._field.air, self._role
        ).says("plugged in")
        return self

    def unplug(self):
        self._bus.unlink()
        self.air.kill()


@pytest.fixture
def dongle(field, driver):
    with tempfile.TemporaryDirectory() as folder:  # a socket's path must be short
        yield lambda role: Dongle(field, driver, folder, role)


def assert_right(fixes):
    # A fix is dated by the hosts' clocks, which may be 40 ms off: half a metre at this speed.
    assert all(fix.error_m < 3 * fix.radius95_m + 0.5 and fix.error_m < 5 for fix in fixes), fixes


def test_fixes_through_pyrtlsdr_resume_after_each_process_dies_and_the_dongle_is_replugged(field, dongle):
    ours, theirs = dongle("reference").plug(), dongle("mobile").plug()
    starts = {
        "mobile": lambda: field.receive("mobile", source="rtlsdr:00000042", env=theirs.env),
        "reference": lambda: field.receive("reference", "--bias-tee", source="rtlsdr:0", env=ours.env),
        "server": field.serve,
    }
    running = {name: start() for name, start in starts.items()}
    assert all(s.used for s in field.await_fixes(running["server"], 2)[-1].stations)
    assert "bias tee 1" in ours.air.text

    def await_absence(words):
        now_s = time.time()
        wait_for(
            lambda: any(words in (f.reason or "") for f in field.epochs(running["server"], now_s)),
            15,
            lambda: running["server"].text[-2000:],
        )

    def assert_resumes():
        # Counted in the server's epochs, so that a slow machine's start-up is not held against it.
        server, now_s = running["server"], time.time()
        field.await_fixes(server, after_s=now_s)
        assert [fix.status for fix in field.epochs(server, now_s)].index("ok") < 5
        assert_right(field.fixes(server))

    for name, start in starts.items():
        running[name].kill()
        if name != "server":
            await_absence(f"waiting for the {name}")
        running[name] = start()
        assert_resumes()
    theirs.unplug()
    await_absence("dongle")
    theirs.plug()
    assert_resumes()
    assert [process.stop() for process in running.values()] == [0, 0, 0]
    assert "bias tee 0" in ours.air.text


def test_a_hopping_fix_comes_through_rtl_tcp(field, dongle, program):
    server = field.serve()
    for role in ("reference", "mobile"):
        port = free_port()
        field.start(
            program("stdbuf"),
            "-oL",
            program("rtl_tcp"),
            "-a",
            "127.0.0.1",
            "-p",
            port,
            env=dongle(role).plug().env,
        ).says("listening")
        field.receive(role, source=f"rtl_tcp://127.0.0.1:{port}")
    fixes = field.await_fixes(server, 4)
    assert_right(fixes)
    assert all(station.used for station in fixes[-1].stations)


def test_a_killed_recording_is_valid_sigmf_with_its_overrun_marked_and_replays(field, dongle, cli):
    field.set_scene(town(moving=False))
    roles = ("reference", "mobile")
    dongles = [dongle(role).plug() for role in roles]
    recorders = [
        field.start(*FMFIX, "record", field.site, field.folder / role, env=d.env)
        for role, d in zip(roles, dongles, strict=True)
    ]
    paths = [field.folder / f"{role}.sigmf-data" for role in roles]
    wait_for(lambda: all(path.exists() and path.stat().st_size > 12e6 for path in paths))
    recorders[1].popen.send_signal(signal.SIGSTOP)
    time.sleep(2.5)
    recorders[1].popen.send_signal(signal.SIGCONT)
    recorders[1].says("overrun")
    time.sleep(1)
    for recorder in recorders:
        recorder.kill()

    recording = sigmf.fromfile(str(paths[1].with_suffix(".sigmf-meta")))
    recording.validate()
    # Stopped for 2.5 s, of which buffers on the way hold at most one.
    assert 1.4 < recording.get_captures()[-1]["fmfix:lost_samples"] / 2.4e6 < 3.5
    assert np.isin(np.fromfile(paths[0], np.uint8, offset=8_000_000), (0, 255)).mean() < 1e-3
    result = cli(
        "replay",
        field.site,
        *paths,
        "--format",
        "jsonl",
        "--truth",
        f"{field.scenario.mobile.lat},{field.scenario.mobile.lon}",
    )
    fixes = [fix for fix in map(json.loads, result.out.splitlines()) if fix["status"] == "ok"]
    assert len(fixes) >= 2
    assert all(fix["error_m"] < min(3 * fix["radius95_m"], 5) for fix in fixes)
    assert "exists already" in cli("record", field.site, paths[0], "--source", f"sim:{field.air}").err


def test_doctor_reports_each_stations_level_and_the_crystal(field, dongle):
    field.set_scene(with_station(town(moving=False), 3, off_s=(0.0, 1000.0)))
    doctor = field.start(*FMFIX, "doctor", field.site, "--seconds", 0.5, env=dongle("reference").plug().env)
    assert doctor.wait() == 1
    lines = {line.split()[1]: line.split() for _, line in doctor.out}
    assert [lines[name][0] for name in ("library", "samples", "E1", "E2", "E3", "E4")] == ["ok"] * 5 + [
        "FAIL"
    ]
    assert float(lines["E1"][4]) == pytest.approx(30, abs=3)
    assert float(lines["E1"][-2]) == pytest.approx(field.scenario.reference.crystal_ppm, abs=5)


def test_doctor_counts_lost_samples(field, dongle):
    doctor = field.start(
        *FMFIX, "doctor", "--seconds", 1, env=dongle("reference").plug().env | {"STANDIN_LOSSY": "1"}
    )
    assert doctor.wait() == 1
    words = next(line for _, line in doctor.out if line.startswith("FAIL  samples")).split()
    assert int(words[7]) == 94 * int(words[11]) > 0


@pytest.fixture
def no_library(tmp_path, no_wheel):
    """As on a machine where the loader finds no librtlsdr."""
    (tmp_path / "sitecustomize.py").write_text(
        "import sys\n"
        "def hook(event, arguments):\n"
        "    if event == 'ctypes.dlopen' and 'rtlsdr' in str(arguments[0]):\n"
        "        raise OSError('cannot open shared object file')\n"
        "sys.addaudithook(hook)\n"
    )
    return {"PYTHONPATH": f"{tmp_path}:{no_wheel['PYTHONPATH']}"}


@pytest.mark.parametrize("command", [["doctor"], ["receive", "mobile"]], ids=["doctor", "receive"])
@pytest.mark.parametrize(
    ("case", "cause", "remedy"),
    [
        ("no library", "library is missing", "pip install pyrtlsdrlib"),
        ("Debian's library", "lacks rtlsdr_set_dithering", "pip install pyrtlsdrlib"),
        ("no dongle", "no dongle found", "plug one in"),
        ("-3", "no permission", "udev"),
        ("-6", "held by another program", "rmmod"),
    ],
)
def test_a_missing_part_is_named_with_its_remedy(
    field, driver, no_wheel, no_library, program, command, case, cause, remedy
):
    program("rtl_tcp")  # brings Debian's library
    failing = driver | {"STANDIN_SOCKET": str(field.site), "STANDIN_OPEN_ERROR": case}
    env = {"no library": no_library, "Debian's library": no_wheel, "no dongle": driver}.get(case, failing)
    process = field.start(*FMFIX, *command, env=env)
    assert process.wait() == (1 if command == ["doctor"] else 2)
    assert cause in process.text and remedy in process.text and "Traceback" not in process.text
