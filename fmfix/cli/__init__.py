"""The entry point: run one command, and turn bad input into one line.

Each command is a module here, with `add_flags(parser)` and a `run(args)` that returns the exit status.
"""

import gc
import io
import logging
import os
import signal
import sys
import traceback
from collections.abc import Sequence
from importlib import import_module

from fmfix.cli.parser import make_parser
from fmfix.readout.safe import printable
from hardware.errors import AS_FLAGS, InputError

BAD_INPUT, INTERRUPTED, BROKEN_PIPE = 2, 130, 141


class _Stderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, since the live panel replaces sys.stderr.
        print(printable(record.getMessage()), file=sys.stderr, flush=True)
        if record.exc_info:
            # This is a fault of fmfix itself, and whoever reports it needs to say where it lies.
            for line in "".join(traceback.format_exception(*record.exc_info)).splitlines():
                print(printable(line), file=sys.stderr, flush=True)


def main(arguments: Sequence[str] | None = None) -> int:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its threads only spin on matrices this small
    parser = make_parser()
    try:
        args = parser.parse_args(arguments)
    except KeyboardInterrupt:  # while the command's libraries load
        return INTERRUPTED
    if args.version:
        print("fmfix", import_module("importlib.metadata").version("fmfix"))
        return 0
    if args.command is None:
        parser.print_help(sys.stderr)
        return BAD_INPUT
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", newline="")  # or Windows would double NMEA's line ends
    gc.freeze()  # the libraries' objects live to the end, so no collection need go through them
    handler = _Stderr()
    for package in ("fmfix", "fusion", "receiver", "hardware"):
        logging.getLogger(package).handlers = [handler]
        logging.getLogger(package).setLevel(logging.DEBUG if getattr(args, "debug", False) else logging.INFO)
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    spoken = AS_FLAGS.set(True)
    try:
        return args.run(args)
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again at exit
        return BROKEN_PIPE
    except (InputError, OSError) as error:
        print(
            printable(str(InputError.of_file(error) if isinstance(error, OSError) else error)),
            file=sys.stderr,
        )
        return BAD_INPUT
    finally:
        AS_FLAGS.reset(spoken)
        signal.signal(signal.SIGTERM, previous)
