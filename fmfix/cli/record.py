"""fmfix record"""

import logging
import math
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from fmfix.car.asking import site_or_invitation
from fmfix.cli.groups.files import add_force, refuse_inputs_as_outputs
from fmfix.cli.groups.processes import add_seconds, stop_signal
from fmfix.cli.groups.source import add_source, guard_s, open_stream
from fmfix.files.site import schedule_of
from fmfix.files.writing import draft_of
from fmfix.planner.recording_monitor import RecordingMonitor, clock_trouble, duration_text
from fmfix.playback.replaying import check_site_recorded
from fmfix.readout.progress import status_line
from hardware.captures.recording import Recording
from hardware.captures.sigmf_writer import (
    DATATYPES,
    SigmfWriter,
    datatype_for,
    refuse_to_overwrite,
    sigmf_paths,
)
from hardware.errors import InputError
from hardware.pipe import Pipe
from hardware.source import Chunk
from receiver.block import ROLES
from receiver.hopping import Hopper
from receiver.sample_clock import dated

log = logging.getLogger(__name__)


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "site", type=Path, metavar="SITE", help="the site file, or an invitation to its server"
    )
    parser.add_argument("out", type=Path, metavar="OUT", help="writes OUT.sigmf-meta and OUT.sigmf-data")
    add_seconds(parser, "how many seconds to record (default: until Ctrl-C)")
    parser.add_argument(
        "--role",
        choices=ROLES,
        help="which receiver this is, so that a replay can notice swapped files; sim: plays that one",
    )
    add_force(parser)
    add_source(parser, piped=True)


def _heard(hopper: Hopper, utc_shift_s: float) -> Iterator[Chunk]:
    # A recorder hops together with another, or with an archived reference, only by UTC.
    hopper.shift_s = utc_shift_s
    begun = False
    for chunk in hopper.chunks():
        if begun := begun or chunk.settled:
            yield replace(chunk, time_s=(chunk.time_s or 0.0) + hopper.shift_s)


def _check_clock() -> None:
    if trouble := clock_trouble():
        log.warning(
            "this computer's clock %s. Two recorders hop together only if their clocks agree to 0.1 s;"
            " set it,"
            " or record with an invitation",
            trouble,
        )


def run(args: Namespace) -> int:
    answer, paths = site_or_invitation(args.site), sigmf_paths(args.out)
    site = answer.site
    if not args.force:
        refuse_to_overwrite(*paths)
    refuse_inputs_as_outputs([args.site], list(paths))
    source = open_stream(args, args.role or "reference")
    with ExitStack() as stack:
        stop = stack.enter_context(stop_signal())
        if isinstance(source, Recording):
            check_site_recorded(site, [source])
            refuse_inputs_as_outputs([source.path], list(paths))
            rate_hz, chunks, driver = source.rate_hz, source.chunks(), source.driver
            about = f"A copy of {source.path.name}" + (". SYNTHETIC: simulated" if source.simulated else "")
            datatype = datatype_for(source.storage.dtype, bool(source.real_side))
        elif isinstance(source, Pipe):
            check_site_recorded(site, [source])
            by_host = source.live and source.start_s is None
            chunks = (
                dated(source.arrivals(), source.rate_hz, answer.utc_shift_s) if by_host else source.chunks()
            )
            rate_hz, about, driver = source.rate_hz, f"Samples from {source.path}", ""
            datatype = datatype_for(source.dtype, 0 in source.span_hz)
        else:
            tuner = stack.enter_context(closing(source()))
            schedule = answer.schedule or schedule_of(args.site, site, tuner.rate_hz)
            if answer.schedule is None and not args.source.startswith("sim:"):
                _check_clock()
            hopper = Hopper(tuner, schedule, args.gain, guard_s(args))
            rate_hz, chunks, driver, datatype = (
                tuner.rate_hz,
                _heard(hopper, answer.utc_shift_s),
                tuner.driver,
                "cu8",
            )
            about = "SYNTHETIC: simulated by fmfix" if args.source.startswith("sim:") else "FM broadcasts"
        bytes_s = 2 * rate_hz * np.dtype(DATATYPES[datatype]).itemsize
        span_hz = source.span_hz if isinstance(source, Recording | Pipe) else hopper.span_hz
        monitor = RecordingMonitor(site, paths[1], rate_hz, span_hz, bytes_s)
        monitor.check_room(args.seconds or 0.0)
        # An older recording stays until this one has ended well.
        meta, data = (stack.enter_context(draft_of(p)) for p in paths) if paths[1].is_file() else paths
        try:
            with (
                SigmfWriter((meta, data), rate_hz, about, True, driver, args.role or "", datatype) as writer,
                status_line(lambda: f"{writer.count / rate_hz:.0f} s; {monitor.status}") as show_status,
            ):
                log.info(
                    "recording to %s at %.1f MB/s, with room for %s; Ctrl-C ends it",
                    paths[1],
                    bytes_s / 1e6,
                    duration_text(monitor.disk_left_s),
                )
                for chunk in chunks:
                    writer.write(chunk)
                    monitor.add_chunk(chunk)
                    show_status()
                    if stop.is_set() or writer.count >= (args.seconds or math.inf) * rate_hz:
                        break
        except OSError as error:
            raise InputError.of_file(error, paths[1]) from error
    log.info("recorded %.1f s; %s", writer.count / rate_hz, monitor.status)
    return 0
