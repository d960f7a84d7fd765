"""Writes the table of docs/performance.md. Needs Debian's gnuradio package."""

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
from fmfix.files.scenario import on_ground, site_of, town
from fmfix.playback.replaying import fixes_of
from fmfix.simulator import scenes
from fmfix.simulator.outings import outing
from fmfix.simulator.pair import write_pair
from fmfix.simulator.processes import FMFIX, Field
from fmfix.simulator.scoring import batches_of
from fusion.engine import Engine, Settings
from hardware.captures.times import parse_time_s
from hardware.source import to_complex
from receiver.bandpass import Bandpass
from receiver.channelizer import Channelizer, channel_taps
from receiver.frontend import BLOCK_S

ROOT, RELEASED = Path(__file__).parent.parent, "aae2146"
RATE_HZ, SECONDS = 2_400_000, 5
FOUR_HZ, TWELVE_HZ = [-900e3, -300e3, 100e3, 700e3], np.linspace(-1e6, 1e6, 12).tolist()
# The peak memory of the command and of its worker, added up.
PEAKS = (
    "import resource; from fmfix.cli import main; assert not main();"
    "own = open('/proc/self/status').read().split('VmHWM:')[1].split()[0];"
    "print(int(own) + resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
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
    four, twelve, floor = least_s(lambda: ours(FOUR_HZ)), least_s(lambda: ours(TWELVE_HZ)), least_s(bare)
    ms = 1e3 / SECONDS
    yield row(
        "Channelizer, four stations, beside GNU Radio",
        f"{theirs / four:.1f} times as fast ({four * ms:.0f} and {theirs * ms:.0f} ms a second)",
        "2 times",
        theirs > 2 * four,
    )
    yield row(
        "The same, beside one bare FFT pass",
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


def _command_s(*arguments, tree=ROOT):
    """The CPU time of an fmfix command and its worker, run from this tree."""

    def children_s():
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    return least_s(partial(subprocess.check_output, [*FMFIX, *arguments], cwd=tree), children_s, 3)


def among_echoes(folder):
    costs_s, seconds = {}, 16
    files = [folder / name for name in ("site.toml", "reference.sigmf-meta", "mobile.sigmf-meta")]
    for per_mast in (8, 1):
        write_pair(outing(1, "houses", "drive", per_mast, 6, 1, seconds), folder)
        costs_s[per_mast] = _command_s("replay", *files) / seconds
    (released := folder / RELEASED).mkdir()
    subprocess.run(f"git archive {RELEASED} | tar x -C '{released}'", shell=True, cwd=ROOT, check=True)
    before_s = _command_s("replay", *files, tree=released) / seconds
    measured = (
        f"{costs_s[1] / before_s:.2f} times the cost ({1e3 * costs_s[1]:.0f} and {1e3 * before_s:.0f} ms"
        f" a second)"
    )
    yield row(
        f"`replay` of six stations in multipath, beside commit {RELEASED}",
        measured,
        "within 1.5 times",
        costs_s[1] < 1.5 * before_s,
    )
    ratio = costs_s[8] / costs_s[1]
    yield row(
        "48 stations in eight tunings, beside six in one",
        f"{ratio:.2f} times the cost",
        "within 2 times",
        ratio < 2,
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


def fleet_among_echoes(folder):
    with closing(Field(folder, on_ground(town(moving=True), "houses"))) as field:
        load, share, lag_s = fleet.serve_fleet(field, fleet.thin_batches(field.scenario), 30)
    measured = f"{load:.0%} of a core, {share:.0%} of epochs fixed, and no backlog beyond {lag_s:.2f} s"
    yield row(
        "30 such mobiles driving among houses", measured, "one core", load < 1 and share > 0.9 and lag_s < 1
    )


def replay(folder):
    peaks_mb = []
    for seconds in (6, 60):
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
        "`replay` of a 60 s pair, wall time",
        measured,
        "8 times, under 300 MB",
        pace > 8 and peaks_mb[1] < 300,
    )


def live(folder):
    with closing(Field(folder)) as field:
        made = fleet.thin_batches(field.scenario)
        results = {count: fleet.serve_fleet(field, made, count) for count in (10, 25, 50)}
        loads = ", ".join(f"{count}: {load:.0%}" for count, (load, _, _) in results.items())
        _, share, lag_s = results[50]
        measured = (
            f"share of a core for {loads}. With 50, {share:.0%} of epochs fixed, and no backlog beyond"
            f" {lag_s:.2f} s"
        )
        yield row(
            "Mobiles on one `serve`, at 500 kbit/s", measured, "50, in proportion", share > 0.98 and lag_s < 1
        )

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
            *among_echoes(folder),
        ]
        rows += [*live(folder), *fleet_among_echoes(folder), *start_up()]
    publish(
        "performance.md", "speed", ["What", "Measured", "Target", "Met"], rows, f"Measured on {hardware()}."
    )
