"""fmfix record"""

import logging
import math
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from fmfix.cli.groups.files import add_force, refuse_inputs_as_outputs
from fmfix.cli.groups.source import add_source, guard_s, open_stream
from fmfix.cli.groups.stopping import add_seconds, stop_signal
from fmfix.files.site import read_site, schedule_of
from fmfix.playback.replaying import check_site_recorded
from hardware.captures.recording import Recording
from hardware.captures.sigmf_writer import SigmfWriter, refuse_to_overwrite, sigmf_paths
from hardware.errors import InputError
from hardware.pipe import Pipe
from hardware.source import BYTE_ZERO, Chunk
from receiver.gain import WANTED_RMS
from receiver.hopping import Hopper
from receiver.sample_clock import dated

log = logging.getLogger(__name__)


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("site", type=Path, metavar="SITE", help="the site file")
    parser.add_argument("out", type=Path, metavar="OUT", help="writes OUT.sigmf-meta and OUT.sigmf-data")
    add_seconds(parser, "how many seconds to record (default: until Ctrl-C)")
    parser.add_argument(
        "--role",
        choices=("reference", "mobile"),
        help="which receiver this is, so that a replay can notice swapped files; sim: plays that one",
    )
    add_force(parser)
    add_source(parser, piped=True)


def _utc_shift_s() -> float:
    return time.time() - time.perf_counter()


def _heard(hopper: Hopper) -> Iterator[Chunk]:
    # With no server, two recorders hop together only by their hosts' UTC.
    hopper.shift_s = _utc_shift_s()
    begun = False
    for chunk in hopper.chunks():
        if begun := begun or chunk.settled:
            yield replace(chunk, time_s=(chunk.time_s or 0.0) + hopper.shift_s)


def _as_bytes(chunks: Iterator[Chunk]) -> Iterator[Chunk]:
    """With one gain for each tuning, as a dongle would have."""
    gains: dict[float, float] = {}
    for chunk in chunks:
        if chunk.iq.dtype != np.uint8:
            if chunk.settled and chunk.centre_hz not in gains and (rms := float(chunk.iq.std(dtype=float))):
                gains[chunk.centre_hz] = WANTED_RMS / rms
            counts = np.rint(chunk.iq * gains.get(chunk.centre_hz, 0.0) + BYTE_ZERO)
            chunk = replace(chunk, iq=np.clip(counts, 0, 255).astype(np.uint8))
        yield chunk


def run(args: Namespace) -> int:
    site, paths = read_site(args.site), sigmf_paths(args.out)
    if not args.force:
        refuse_to_overwrite(*paths)
    source = open_stream(args, args.role or "reference")
    with ExitStack() as stack:
        stop = stack.enter_context(stop_signal())
        if isinstance(source, Recording):
            check_site_recorded(site, [source])
            refuse_inputs_as_outputs([source.path], list(paths))
            rate_hz, chunks, about = (
                source.rate_hz,
                _as_bytes(source.chunks()),
                f"A copy of {source.path.name}",
            )
            driver = source.driver
        elif isinstance(source, Pipe):
            check_site_recorded(site, [source])
            by_host = source.live and source.start_s is None
            chunks = dated(source.arrivals(), source.rate_hz, _utc_shift_s()) if by_host else source.chunks()
            rate_hz, chunks, about, driver = (
                source.rate_hz,
                _as_bytes(chunks),
                f"Samples from {source.path}",
                "",
            )
        else:
            tuner = stack.enter_context(closing(source()))
            hopper = Hopper(tuner, schedule_of(args.site, site, tuner.rate_hz), args.gain, guard_s(args))
            rate_hz, chunks, driver = tuner.rate_hz, _heard(hopper), tuner.driver
            about = "SYNTHETIC: simulated by fmfix" if args.source.startswith("sim:") else "FM broadcasts"
        lost = 0
        try:
            with SigmfWriter(args.out, rate_hz, about, args.force, driver, args.role or "") as writer:
                log.info("recording to %s at %.1f MB/s; Ctrl-C ends it", writer.data_path, 2e-6 * rate_hz)
                for chunk in chunks:
                    writer.write(chunk)
                    lost = chunk.lost
                    if stop.is_set() or writer.count >= (args.seconds or math.inf) * rate_hz:
                        break
        except OSError as error:
            raise InputError.of_file(error, paths[1]) from None
    log.info("recorded %.1f s; %d samples lost", writer.count / rate_hz, lost)
    return 0
