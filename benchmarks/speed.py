"""Writes the table of docs/performance.md. Debian's gnuradio package adds a row."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
from msgspec.structs import replace
from scipy import fft

from benchmarks import fleet
from benchmarks.tables import hardware, publish
from benchmarks.trips import trip
from fmfix.files.scenario import site_of, town
from fmfix.playback.replaying import fixes_of
from fmfix.simulator.pair import write_pair
from fusion.engine import Engine, Settings
from hardware.captures.times import parse_time_s
from hardware.source import to_complex
from receiver.bandpass import Bandpass
from receiver.channelizer import Channelizer, channel_taps
from receiver.frontend import BLOCK_S
from testbed import scenes
from testbed.processes import FMFIX, Field
from testbed.scoring import batches_of

CITY = 121  # the seed of a drive among houses
RATE_HZ, SECONDS = 2_400_000, 5
FOUR_HZ, TWELVE_HZ = [-900e3, -300e3, 100e3, 700e3], np.linspace(-1e6, 1e6, 12).tolist()
# Runs the command, and prints its peak memory.
PEAKS = (
    "from fmfix.cli import main; assert not main();"
    "own = open('/proc/self/status').read().split('VmHWM:')[1].split()[0];"
    "print(own)"
)


def least_s(function, clock=time.process_time, runs=5):
    times_s = []
    for _ in range(runs):
        began_s = clock()
        function()
        times_s.append(clock() - began_s)
    return min(times_s)


def row(what, measured, target, met):
    return [what, measured, target, "yes" if met else "**no**"]


def channelizer(folder):
    iq = np.random.default_rng(0).integers(0, 256, (SECONDS * RATE_HZ, 2), np.uint8)
    samples = to_complex(iq)

    def ours(offsets_hz):
        made = Channelizer(RATE_HZ, offsets_hz, Bandpass(), 0)
        for part in np.split(iq, round(SECONDS / BLOCK_S)):
            made.push([part])

    def bare():
        for part in np.array_split(
            samples[: len(samples) // 8192 * 8192].reshape(-1, 8192), round(SECONDS / BLOCK_S)
        ):
            fft.fft(part)

    four, twelve, floor = least_s(lambda: ours(FOUR_HZ)), least_s(lambda: ours(TWELVE_HZ)), least_s(bare)
    ms = 1e3 / SECONDS
    if not subprocess.run(
        ["/usr/bin/python3", "-I", "-c", "import gnuradio"], capture_output=True, check=False
    ).returncode:
        samples.tofile(folder / "samples")
        np.save(folder / "taps.npy", channel_taps(RATE_HZ))
        command = [
            "/usr/bin/python3",
            "-I",
            Path(__file__).with_name("gnu_radio.py"),
            folder / "samples",
            folder / "taps.npy",
        ]
        theirs = min(
            float(subprocess.check_output([*command, kind, *map(str, FOUR_HZ)]).split()[-1])
            for kind in ("fir", "fft") * 3
        )
        yield row(
            "Channelizer, four stations, beside GNU Radio",
            f"{theirs / four:.1f} times as fast ({four * ms:.0f} and {theirs * ms:.0f} ms a second)",
            "2 times",
            theirs > 2 * four,
        )
    yield row(
        "Channelizer, four stations, beside one bare FFT pass",
        f"{four / floor:.1f} times its cost ({floor * ms:.1f} ms a second)",
        "within 3 times",
        four < 3 * floor,
    )
    yield row(
        "Twelve stations, beside four",
        f"{twelve / four:.2f} times the cost",
        "within 2 times",
        twelve < 2 * four,
    )


def fusion():
    scene = replace(scenes.ring(10), station=scenes.ring().station[:2] + scenes.ring().station[3:5])
    site = site_of(scene)
    batches = list(batches_of(scene, site, Settings()))
    pace = scene.seconds / least_s(
        lambda: list(fixes_of(Engine(site, Settings()), (batch for batch in batches)))
    )
    yield row(
        "Fusion of one mobile, four stations heard all the time",
        f"{pace:.0f} times real time",
        "15 times",
        pace > 15,
    )


def whole_band(folder):
    def children_s():
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    write_pair(scene := trip(CITY).scene, folder)
    command = [*FMFIX, "replay", *(folder / name for name in ("site.toml", "reference", "mobile"))]
    ours_s = least_s(partial(subprocess.check_output, command), children_s, 3) / scene.seconds
    second = to_complex(np.fromfile(folder / "mobile.sigmf-data", np.uint8, 2 * RATE_HZ).reshape(-1, 2))
    parts = np.array_split(second[: RATE_HZ >> 13 << 13].reshape(-1, 8192), round(1 / BLOCK_S))
    bare_s = 2 * least_s(lambda: [fft.fft(part) for part in parts])
    yield row(
        f"`replay` of {len(site_of(scene).stations)} stations on a whole band, beside one bare FFT pass",
        f"{ours_s / bare_s:.1f} times its cost ({1e3 * ours_s:.0f} and {1e3 * bare_s:.0f} ms a second)",
        "5 times",
        ours_s < 5 * bare_s,
    )
    with closing(Field(folder, scene)) as field:
        load, share, lag_s = fleet.serve_fleet(field, fleet.made_batches(field.scenario), 10)
        yield row(
            "10 mobiles that stream that band to one `serve`",
            f"{load:.0%} of a core, {share:.0%} of epochs fixed, and no backlog beyond {lag_s:.2f} s",
            "one core",
            load < 1 and share > 0.8 and lag_s < 1,
        )


def wideband():
    rate_hz, iq = 20_000_000, np.random.default_rng(0).integers(0, 256, (20_000_000, 2), np.uint8)
    offsets_hz, samples = np.linspace(-8.5e6, 8.5e6, 24).round(-5).tolist(), to_complex(iq)

    def ours():
        made = Channelizer(rate_hz, offsets_hz, Bandpass(), 0)
        for part in np.split(iq, round(1 / BLOCK_S)):
            made.push([part])

    def bare():
        for part in np.array_split(samples[: rate_hz >> 16 << 16].reshape(-1, 1 << 16), round(1 / BLOCK_S)):
            fft.fft(part)

    ours_s, bare_s = least_s(ours, runs=3), least_s(bare, runs=3)
    measured = f"{ours_s / bare_s:.1f} times its cost ({1e3 * ours_s:.0f} and {1e3 * bare_s:.0f} ms a second)"
    yield row(
        "Channelizer, 24 stations at 20 MS/s, beside one bare FFT pass",
        measured,
        "within 3 times",
        ours_s < 3 * bare_s,
    )


def replay(folder):
    peaks_mb = []
    for seconds in (6, 30):
        write_pair(replace(town(moving=True), seconds=seconds), folder)
        os.sync()
        files = (folder / name for name in ("site.toml", "reference", "mobile"))
        pace = seconds / least_s(
            run := partial(subprocess.check_output, [sys.executable, "-c", PEAKS, "replay", *files]),
            time.perf_counter,
            3,
        )
        peaks_mb.append(int(run().split()[-1]) / 1024)
    measured = f"{pace:.0f} times real time, {peaks_mb[1]:.0f} MB ({peaks_mb[0]:.0f} MB for 6 s)"
    yield row(
        "`replay` of a 30 s pair, wall time",
        measured,
        "8 times, under 300 MB",
        pace > 8 and peaks_mb[1] < 300,
    )


def live(folder):
    with closing(Field(folder)) as field:
        server = field.serve()
        began_s = time.time()
        field.receive("reference")
        field.receive("mobile")
        field.await_fixes(server, 10)
        times_s = [
            (at_s, parse_time_s(fix.time))
            for (at_s, _), fix in zip(server.out, field.epochs(server), strict=False)
            if fix.status == "ok"
        ]
        first_s, lag_s = times_s[0][0] - began_s, max(at_s - ended_s for at_s, ended_s in times_s)
        yield row("First fix after both receivers' processes start", f"{first_s:.2f} s", "2 s", first_s < 2)
        yield row("From an epoch's end to its fix, worst of ten", f"{lag_s:.2f} s", "0.3 s", lag_s < 0.3)


def start_up():
    ours, numpy = (
        least_s(partial(subprocess.check_output, command), time.perf_counter)
        for command in ([*FMFIX, "--help"], [sys.executable, "-c", "import numpy"])
    )
    yield row(
        "`fmfix --help`, beside `import numpy`",
        f"{ours / numpy:.2f} times the time",
        "within 2 times",
        ours < 2 * numpy,
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        rows = [
            *channelizer(folder := Path(name)),
            *wideband(),
            *fusion(),
            *replay(folder),
            *whole_band(folder),
        ]
        rows += [*live(folder), *start_up()]
    publish(
        "performance.md", "speed", ["What", "Measured", "Target", "Met"], rows, f"Measured on {hardware()}."
    )
