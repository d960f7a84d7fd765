"""What --source names."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path

from fmfix import options
from hardware.captures.recording import Recording
from hardware.errors import InputError
from hardware.pipe import Pipe
from hardware.source import DEFAULT_RATE_HZ, Tuner
from hardware.tuners.dongle import Dongle
from hardware.tuners.rtl_tcp import RtlTcp


def is_dongle(source: str) -> bool:
    return source.partition(":")[0] == "rtlsdr"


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
    return options.capture(args, Path(source))


def open_stream(args: Namespace, role: str = "reference") -> Pipe | Recording | Callable[[], Tuner]:
    return Pipe(options.description(args)) if args.source == "-" else open_source(args, args.source, role)


def guard_s(args: Namespace) -> float | None:
    return args.guard_ms and args.guard_ms / 1e3
