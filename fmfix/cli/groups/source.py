"""What --source names, and the flags that describe a capture whose file does not."""

from argparse import SUPPRESS, ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fmfix.cli import values
from fmfix.cli.values import between, hertz
from fmfix.playback.rates import open_checked
from fmfix.readout.progress import progress_bar
from hardware.captures.description import FORMS, MOST_CHANNELS, Description
from hardware.captures.opening import open_capture
from hardware.captures.recording import Recording
from hardware.errors import InputError
from hardware.pipe import Pipe
from hardware.source import DEFAULT_RATE_HZ, Tuner
from hardware.tuners.dongle import Dongle
from hardware.tuners.rtl_tcp import RtlTcp

if TYPE_CHECKING:
    from fmfix.planner.scan import Scanner

FLAGS: dict[str, dict] = {
    "iq-format": {
        "choices": FORMS,
        "help": "the type of a raw file's samples; those with r are real, not complex",
    },
    "rate": {"type": hertz, "help": "the sample rate, such as 2.4M"},
    "centre": {
        "type": values.centres,
        "metavar": "MHZ",
        "help": "the centre frequency, or A,B for a capture of librtlsdr-2freq",
    },
    "start-time": {
        "type": values.moment,
        "metavar": "TIME",
        "help": "the time of the first sample, in ISO 8601",
    },
    "capture-if": {
        "type": hertz,
        "metavar": "MHZ",
        "help": "for real samples, the IF to which --centre was moved",
    },
    "channels": {
        "type": values.whole(1, MOST_CHANNELS),
        "metavar": "N",
        "help": "how many tuners' samples a raw file holds in turn; FILE#2 chooses the second",
    },
    "swap-iq": {
        "action": "store_true",
        "default": None,
        "help": "swap I and Q, because the spectrum is mirrored",
    },
}


def add_captures(parser: ArgumentParser, *files: str) -> None:
    per_file = (
        f"To describe one file alone, put its name first: --{files[0]}-rate, --{files[1]}-centre."
        if files
        else None
    )
    group = parser.add_argument_group("what a capture's file does not say", per_file)
    for flag, options in FLAGS.items():
        spellings = [flag, "center"] if flag == "centre" else [flag]
        group.add_argument(*(f"--{s}" for s in spellings), **options)
        hidden: dict = options | {"help": SUPPRESS}
        for file in files:
            group.add_argument(*(f"--{file}-{s}" for s in spellings), **hidden)


def description(args: Namespace, file: str = "") -> Description:
    """`file` is the prefix of the flags that hold for this capture alone."""

    def flag(name: str) -> Any:
        own = getattr(args, f"{file}_{name}", None)
        return getattr(args, name) if own is None else own

    centre_hz, second_hz, *_ = *tuple(flag("centre") or []), None, None
    return Description(
        flag("iq_format"),
        flag("rate"),
        centre_hz,
        second_hz,
        flag("start_time"),
        flag("capture_if"),
        flag("swap_iq"),
        channels=flag("channels"),
    )


def capture(args: Namespace, path: Path, file: str = "") -> Recording:
    return open_checked(path, description(args, file))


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
def open_scanner(args: Namespace, source: str) -> Iterator["Scanner"]:
    from fmfix.planner.scan import Scanner  # it loads SciPy, which costs a short replay a tenth of its time

    opened = open_source(args, source)
    if isinstance(opened, Recording):
        yield Scanner(opened)
        return
    with closing(opened()) as tuner, progress_bar("listening") as progress:
        yield Scanner(tuner, args.gain, guard_s(args), progress)
