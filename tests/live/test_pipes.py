"""--source -: raw samples on standard input."""

import json
import subprocess
import sys

import numpy as np
import pytest

from hardware.captures.opening import open_capture
from testbed.processes import FMFIX
from testbed.scenes import ring

FLAGS = "--source", "-", "--rate", "1.024M", "--centre", "101"
# A radio's own program: simulated samples on standard output, in real time.
RADIO = (
    "import sys; from pathlib import Path; from fmfix.files.scenario import read_scenario;"
    "from hardware.sim.sources import SimulatedTuner; tuner ="
    " SimulatedTuner(read_scenario(Path(sys.argv[1])), sys.argv[2]);"
    "tuner.tune(99.1e6, 29.7)\n"
    "while True: sys.stdout.buffer.write(tuner.read(1).iq.tobytes())"
)


def record(site, out, data, *flags):
    return subprocess.run(
        [*FMFIX, "record", site, out, *FLAGS, *flags], input=data, capture_output=True, check=False
    )


def test_two_piped_captures_replay_to_the_right_place(pair, cli, tmp_path):
    reference, mobile = (np.fromfile(path.with_suffix(".sigmf-data"), np.uint8) for path in pair[1:])
    done = record(pair[0], tmp_path / "a", reference.tobytes(), "--start-time", "2026-01-01T12:00:00Z")
    assert done.returncode == 0 and b"standard input has ended" in done.stderr
    # As hackrf_transfer writes them, and cut off in the middle of a sample.
    record(pair[0], tmp_path / "b", (mobile - 128).tobytes()[:-1], "--iq-format", "cs8")
    assert (tmp_path / "a.sigmf-data").read_bytes() == reference.tobytes()
    result = cli(
        "replay",
        pair[0],
        tmp_path / "a",
        tmp_path / "b",
        "--truth",
        pair[0].with_name("truth.gpx"),
        "--format",
        "jsonl",
    )
    assert [json.loads(line)["error_m"] < 1.5 for line in result.out.splitlines()] == [True, True]


def test_a_pipe_that_stalls_is_named_and_what_came_is_whole(pair, tmp_path):
    command = [*FMFIX, "record", pair[0], tmp_path / "a", *FLAGS]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdin.write(bytes(2 * 1_024_000))
        process.stdin.flush()
        assert process.wait(30) == 2
        assert b"has stalled after 1.0 s" in process.stderr.read()
    assert open_capture(tmp_path / "a").seconds == 1


@pytest.mark.parametrize(
    ("data", "flags", "words"), [(b"", (), "without a sample"), (bytes(99), ("--centre", "90"), "outside")]
)
def test_a_useless_pipe_gets_one_line(pair, tmp_path, data, flags, words):
    done = record(pair[0], tmp_path / "a", data, *flags)
    assert (done.returncode, done.stderr.count(b"\n")) == (2, 1) and words.encode() in done.stderr


def test_two_radios_give_live_fixes_through_pipes(field, assert_right):
    field.set_scene(ring())
    server, radios = field.serve(), []
    try:
        for role in ("reference", "mobile"):
            radios.append(
                subprocess.Popen([sys.executable, "-c", RADIO, field.air, role], stdout=subprocess.PIPE)
            )
            flags = "--server", field.address, "--source", "-", "--rate", "2.4M", "--centre", "99.1"
            field.start(*FMFIX, "receive", role, *flags, stdin=radios[-1].stdout)
        assert_right(field.await_fixes(server, 3))
    finally:
        for radio in radios:
            radio.kill()
            radio.wait()
            radio.stdout.close()
    assert [daemon.wait() for daemon in field.processes[1:]] == [0, 0]


def test_a_pipe_keeps_its_samples_when_the_level_rises_and_clipping_is_named(pair, tmp_path):
    levels = np.repeat([300, 2400, 40_000], 400_000)
    samples = np.clip(np.random.default_rng(0).normal(0, levels), -32768, 32767).astype("<i2")
    done = record(pair[0], tmp_path / "a", samples.tobytes(), "--iq-format", "cs16")
    assert (tmp_path / "a.sigmf-data").read_bytes() == samples.tobytes() and b"clipped" in done.stderr
    assert open_capture(tmp_path / "a").storage.dtype == "<i2"


def test_a_pipe_that_windows_wrote_as_text_is_refused(pair, tmp_path):
    data = np.random.default_rng(0).integers(0, 256, 400_000, np.uint8).tobytes().replace(b"\n", b"\r\n")
    done = record(pair[0], tmp_path / "a", data)
    assert done.returncode == 2 and b"text mode" in done.stderr
