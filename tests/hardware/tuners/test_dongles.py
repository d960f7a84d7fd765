"""The real pyrtlsdr, both real librtlsdr libraries and the real rtl_tcp, on a stand-in for libusb."""

import json
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import sigmf
from msgspec.structs import replace

from fmfix.files.block_log import LogReader
from fmfix.files.scenario import town
from hardware.captures.opening import open_capture
from hardware.source import to_complex
from hardware.tuners.rtl_tcp import RtlTcp
from receiver.gain import GainControl
from receiver.schedule import USABLE
from testbed.processes import FMFIX, free_port, wait_for
from testbed.scenes import tower, with_mobile, with_station

STANDIN = Path(__file__).parents[2] / "standin"


@pytest.fixture(scope="module")
def no_wheel(tmp_path_factory):
    """pyrtlsdr tries the library in the pyrtlsdrlib wheel first, so hide that."""
    folder = tmp_path_factory.mktemp("hidden")
    (folder / "pyrtlsdrlib.py").write_text("raise ImportError\n")
    return {"PYTHONPATH": str(folder)}


@pytest.fixture(scope="module")
def driver(tmp_path_factory, program):
    library = tmp_path_factory.mktemp("driver") / "libusb.so"
    subprocess.run(
        [program("cc"), "-shared", "-fPIC", "-O2", "-pthread", "-o", library, STANDIN / "libusb.c"],
        check=True,
    )
    return {"LD_PRELOAD": str(library)}


@pytest.fixture(scope="module")
def debian(program, no_wheel):
    program("rtl_tcp")  # brings Debian's library
    return no_wheel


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


def test_fixes_through_pyrtlsdr_resume_after_each_process_dies_and_the_dongle_is_replugged(
    field, dongle, debian, assert_right
):
    ours, theirs = dongle("reference").plug(), dongle("mobile").plug()
    starts = {
        "mobile": lambda: field.receive("mobile", source="rtlsdr:00000042", env=theirs.env),
        "reference": lambda: field.receive(
            "reference", "--bias-tee", source="rtlsdr:0", env=ours.env | debian
        ),
        "server": field.serve,
    }
    running = {name: start() for name, start in starts.items()}
    field.await_stations(running["server"], 4)
    assert "bias tee 1" in ours.air.text
    assert "fmfix calibrate" in running["server"].text  # the two libraries differ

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
    ours.air.says("bias tee 1")
    wait_for(lambda: [line for _, line in ours.air.out if "bias" in line][-1] == "bias tee 0\n")
    # The library's own lines on opening and unplugging stay off the terminal.
    assert not any(words in running["mobile"].text for words in ("Rafael", "failed with", "transfer status"))


def test_hopping_fixes_come_through_debians_library_and_keep_their_date_after_a_stall(
    field, dongle, debian, assert_right
):
    server = field.serve()
    daemons = [
        field.receive(role, source="rtlsdr", env=dongle(role).plug().env | debian)
        for role in ("reference", "mobile")
    ]
    field.await_fixes(server, 3)
    field.await_stations(server, 4)
    # The reference loses a second of samples without being told, in which the mobile drives 12 m.
    daemons[0].popen.send_signal(signal.SIGSTOP)
    time.sleep(1.3)  # the length of the stall, and no wait for anything
    daemons[0].popen.send_signal(signal.SIGCONT)
    field.await_fixes(server, 4, time.time())
    assert_right(field.fixes(server))
    assert "calibrate" not in server.text


@pytest.mark.parametrize(
    ("product", "library"), [("R820T", "wheel"), ("Blog V4", "wheel"), ("R820T", "Debian")]
)
def test_no_amplifier_is_under_automatic_control_through_hops(field, dongle, debian, product, library):
    plugged = dongle("reference").plug()
    env = plugged.env | {"STANDIN_PRODUCT": product} | (debian if library == "Debian" else {})
    recorder = field.start(*FMFIX, "record", field.site, field.folder / "out", "--seconds", 1.5, env=env)
    assert recorder.wait() == 0, recorder.text
    hops = [line.split() for _, line in plugged.air.out if line.startswith("tuned")]
    centres_mhz = [f"{hz / 1e6:.2f}" for hz in open_capture(field.folder / "out").centres_hz]
    assert len(centres_mhz) == 2 and all(sum(hop[1] == mhz for hop in hops) >= 2 for mhz in centres_mhz)
    assert {tuple(hop[3:]) for hop in hops} == {()}


def test_a_library_that_gives_a_v4_the_wrong_crystal_is_refused(field, dongle, debian):
    if any(b"Blog V4" in path.read_bytes() for path in Path("/usr/lib").glob("*/librtlsdr.so*")):
        pytest.skip("this system's librtlsdr knows the V4")
    env = dongle("reference").plug().env | debian | {"STANDIN_PRODUCT": "Blog V4"}
    doctor = field.start(*FMFIX, "doctor", env=env)
    assert doctor.wait() == 1 and "does not know this dongle (Blog V4)" in doctor.text


def test_the_forks_filter_is_a_tenth_wider_than_the_stations_need_at_every_rate(field, dongle):
    code = (
        "import ctypes; from hardware.tuners.usb import load; from hardware.tuners.rtl2832"
        " import FILTER_WIDTH;"
        "sdr, width = load().device(0), ctypes.c_uint32()\n"
        "for rate in (226e3, 250e3, 300e3, *range(901_000, 3_200_001, 19_000)):\n"
        "    load().functions.rtlsdr_set_and_get_tuner_bandwidth(sdr.dev_p, round(FILTER_WIDTH *"
        " rate), width, 0)\n"
        "    print(width.value / rate)"
    )
    asking = field.start(sys.executable, "-c", code, env=dongle("reference").plug().env)
    assert asking.wait() == 0, asking.text
    assert len(asking.out) > 100 and min(float(line) for _, line in asking.out) > 1.1 * 2 * USABLE


def rtl_tcp(field, program, env):
    port = free_port()
    field.start(program("stdbuf"), "-oL", program("rtl_tcp"), "-a", "127.0.0.1", "-p", port, env=env).says(
        "listening"
    )
    return f"rtl_tcp://127.0.0.1:{port}"


@pytest.mark.parametrize("through", ["USB", "rtl_tcp"])
def test_on_a_slow_host_no_sample_of_the_wrong_tuning_is_used(field, dongle, program, through):
    # Bare carriers of unlike strength, so that each hop changes the gain too.
    levels = ((98.1, 45), (98.6, 20), (103.0, 20), (104.7, 20))
    towers = tuple(
        tower(f"S{k}", mhz, 20 * k, 9 * k * k, programme="carrier", snr_db=db)
        for k, (mhz, db) in enumerate(levels)
    )
    field.set_scene(replace(town(moving=False), station=towers))
    env = dongle("reference").plug().env | {"STANDIN_TRANSFER_US": "3000"}
    source = "rtlsdr" if through == "USB" else rtl_tcp(field, program, env)
    recorder = field.start(
        *FMFIX, "record", field.site, field.folder / "out", "--seconds", 4, "--source", source, env=env
    )
    assert recorder.wait() == 0, recorder.text
    heard = []
    for chunk in (c for c in open_capture(field.folder / "out").chunks() if c.settled and len(c.iq) >= 2400):
        spectra = np.abs(np.fft.fft(to_complex(chunk.iq[: len(chunk.iq) // 2400 * 2400]).reshape(-1, 2400)))
        found_mhz = (chunk.centre_hz + np.fft.fftfreq(2400, 1 / 2.4e6)[spectra.argmax(axis=1)]) / 1e6
        heard += [(chunk.centre_hz, mhz) for mhz in found_mhz.round(1)]
    assert len(heard) > 500 and len({centre for centre, _ in heard}) == 2
    assert {mhz for _, mhz in heard} <= {98.1, 103.0, 104.7}


def test_a_hopping_fix_comes_through_rtl_tcp(field, dongle, program, assert_right):
    server = field.serve()
    for role in ("reference", "mobile"):
        field.receive(role, source=rtl_tcp(field, program, dongle(role).plug().env))
    field.await_stations(server, 4)
    assert_right(field.await_fixes(server, 4))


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
    time.sleep(2.5)  # the length of the stall, and no wait for anything
    recorders[1].popen.send_signal(signal.SIGCONT)
    recorders[1].says("overrun")
    # A busy host may have lost a few samples before, so wait for this loss: a million samples or more.
    wait_for(lambda: re.search(r'lost_samples": \d{7}', paths[1].with_suffix(".sigmf-meta").read_text()))
    size = paths[1].stat().st_size
    wait_for(lambda: paths[1].stat().st_size > size + 4.8e6)  # a second of samples after the loss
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
    assert doctor.wait() == 0
    lines = {line.split()[1]: line.split() for _, line in doctor.out}
    assert [lines[name][0] for name in ("library", "samples", "E1", "E2", "E3")] == ["ok"] * 5
    assert lines["E4"][0] == "note" and "Nothing will check it" in doctor.out[-1][1]
    assert "fork" in " ".join(lines["library"]) and lines["tuner"][2] == "R820T."
    assert float(lines["E1"][4]) == pytest.approx(30, abs=3)
    assert float(lines["crystal"][-2]) == pytest.approx(field.scenario.reference.crystal_ppm, abs=5)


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


def on(platform):
    """A command that runs fmfix as if on another system, as far as its messages go."""
    code = "import sys, types, hardware.tuners.usb as usb, hardware.tuners.usb as library;"
    code += f"usb.sys = library.sys = types.SimpleNamespace(**vars(sys) | {{'platform': {platform!r}}});"
    return sys.executable, "-c", code + "from fmfix.cli import main; sys.exit(main())"


@pytest.mark.parametrize(
    ("platform", "case", "cause", "remedy"),
    [
        ("linux", "no library", "library is missing", "pip install pyrtlsdrlib"),
        ("darwin", "no library", "does not load", "brew install libusb"),
        ("linux", "no dongle", "no dongle found", "plug one in"),
        ("linux", "STANDIN_OPEN_ERROR=-3", "no permission", "udev"),
        ("win32", "STANDIN_OPEN_ERROR=-3", "held by another program", "close that program"),
        ("win32", "STANDIN_OPEN_ERROR=-12", "no WinUSB driver", "Zadig"),
        ("linux", "STANDIN_CLAIM_ERROR=-6", "by the kernel", "blacklist dvb_usb_rtl28xxu"),
        ("linux", "STANDIN_PRODUCT=Blog V4L", "fork does not know this dongle", "pip uninstall pyrtlsdrlib"),
    ],
)
def test_a_missing_part_is_named_with_its_remedy(
    field, driver, dongle, no_library, platform, case, cause, remedy
):
    env = {"no library": no_library, "no dongle": driver}.get(case) or dongle("mobile").plug().env | dict(
        [case.split("=")]
    )
    doctor, daemon = (
        field.start(*on(platform), *command, env=env) for command in (["doctor"], ["receive", "mobile"])
    )
    assert (doctor.wait(), daemon.wait()) == (1, 2)
    assert len(daemon.err) == 1 and all(cause in p.text and remedy in p.text for p in (doctor, daemon))


def test_a_dongle_is_found_by_its_serial_while_another_is_in_use(field, dongle):
    env = dongle("mobile").plug().env | {"STANDIN_IN_USE": "1"}
    doctor = field.start(
        *FMFIX, "doctor", "--source", "rtlsdr:00000042", "--seconds", 0.2, "--debug", env=env
    )
    doctor.wait()
    assert (
        "0 (in use or not permitted), 1 (serial 00000042)" in doctor.text
        and "the dongle opens" in doctor.text
    )
    assert "librtlsdr: Found Rafael" in doctor.text


def test_the_gain_follows_a_level_that_rises_by_25_db_and_falls_and_moves_no_fix(field, dongle, assert_right):
    # It begins 12 dB down, or no gain of the stand-in would be low enough.
    scene = with_mobile(town(moving=True), levels=((4, -12), (6, 13), (9, 13), (10, -12)))
    field.set_scene(replace(scene, station=tuple(replace(t, mobile_snr_db=42) for t in scene.station)))
    server = field.serve("--log", field.folder / "log")
    for role in ("reference", "mobile"):
        field.receive(role, source="rtlsdr", env=dongle(role).plug().env)
    began_s = field.scenario.start_unix_s
    field.await_fixes(server, 2, began_s + 15)
    server.stop()
    assert_right(field.fixes(server))
    assert len(field.fixes(server, began_s + 7)) >= 7
    heads = [e[0].header for e in LogReader(field.folder / "log").events() if isinstance(e, list)]

    def between(from_s, to_s):
        return [h for h in heads if h.role == "mobile" and from_s < h.time_s - began_s < to_s]

    assert np.median([h.clipped for h in between(7.5, 9)]) < 1e-3
    # A block's level is that of the air, whatever the gain was.
    loud, quiet = (np.median([h.total_rms for h in between(*span_s)]) for span_s in ((7.5, 9), (14, 17)))
    assert 20 * np.log10(loud / quiet) == pytest.approx(25, abs=6)
    # A deaf dongle's own rounding would be louder than the air's noise.
    assert min(s.snr_db for s in field.fixes(server)[-1].stations if s.used) > 27


@pytest.mark.parametrize(("tuner_type", "taken_db"), [(5, 44.5), (1, 42.0)])
def test_rtl_tcp_is_asked_only_for_a_gain_that_its_tuner_has(tuner_type, taken_db):
    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor() as pool:
        opening = pool.submit(RtlTcp, f"rtl_tcp://127.0.0.1:{server.getsockname()[1]}", 2.4e6)
        with server.accept()[0] as client:
            client.sendall(b"RTL0" + tuner_type.to_bytes(4, "big") + bytes(4))
            (tuner := opening.result()).close()
    assert GainControl(tuner.gains_db, 44.5).gain_db == taken_db
