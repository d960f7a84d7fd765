"""What --source names."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path

from fmfix.cli.groups.captures import add_captures, capture, description
from fmfix.cli.values import between
from fmfix.planner.ears import Ears
from fmfix.readout.progress import progress_bar
from hardware.captures.opening import open_capture
from hardware.captures.recording import Recording
from hardware.errors import InputError
from hardware.pipe import Pipe
from hardware.source import DEFAULT_RATE_HZ, Tuner
from hardware.tuners.dongle import Dongle
from hardware.tuners.rtl_tcp import RtlTcp


def add_source(parser: ArgumentParser, piped: bool = False) -> None:
    add = parser.add_argument
    add(
        "--source",
        default="rtlsdr",
        help="where the samples come from: rtlsdr[:INDEX or SERIAL] (default), rtl_tcp://HOST:PORT, a file,"
        f" {'- for standard input, ' if piped else ''}or sim:SCENARIO",
    )
    add(
        "--gain",
        type=between(-10, 60),
        metavar="DB",
        help="the tuner's gain (default: it follows the level of each tuning)",
    )
    add("--bias-tee", action="store_true", help="power an amplifier through the antenna cable")
    add(
        "--guard-ms",
        type=between(5, 200),
        metavar="MS",
        help="how long to leave samples out after each retune",
    )
    add("--debug", action="store_true", help="also show the messages of the dongle's library")
    add_captures(parser)


def is_dongle(source: str) -> bool:
    return source.partition(":")[0] == "rtlsdr"


def is_simulated(source: str) -> bool:
    """Only a SigMF recording can say so of itself, and that needs no flags to open."""
    if not is_dongle(source) and not source.startswith(("sim:", "rtl_tcp://")):
        with suppress(InputError):
            return open_capture(Path(source)).simulated
    return source.startswith("sim:")


def open_source(args: Namespace, source: str, role: str = "reference") -> Recording | Callable[[], Tuner]:
    """A recording, or a function that opens the tuner, as often as it is replugged."""
    rate_hz = args.rate or DEFAULT_RATE_HZ
    if is_dongle(source):
        return partial(Dongle, source.partition(":")[2], rate_hz, args.bias_tee)
    if source.startswith("rtl_tcp://"):
        return partial(RtlTcp, source, rate_hz, args.bias_tee)
    if source.startswith("sim:"):
        from fmfix.files.scenario import read_scenario
        from hardware.sim.sources import SimulatedTuner

        return partial(SimulatedTuner, read_scenario(Path(source[4:])), role)
    if source == "-":
        raise InputError(
            "--source -: only receive and record read standard input; record it first, and name the file"
        )
    return capture(args, Path(source))


def open_stream(args: Namespace, role: str = "reference") -> Pipe | Recording | Callable[[], Tuner]:
    return Pipe(description(args)) if args.source == "-" else open_source(args, args.source, role)


def guard_s(args: Namespace) -> float | None:
    return args.guard_ms and args.guard_ms / 1e3


@contextmanager
def open_ears(args: Namespace, source: str) -> Iterator[Ears]:
    opened = open_source(args, source)
    if isinstance(opened, Recording):
        yield Ears(opened)
        return
    with closing(opened()) as tuner, progress_bar("listening") as progress:
        yield Ears(tuner, args.gain, guard_s(args), progress)
