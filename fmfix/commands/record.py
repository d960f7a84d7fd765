"""fmfix record"""

import logging
import math
import time
from argparse import Namespace
from contextlib import closing
from dataclasses import replace

from fmfix.files.site import read_site
from fmfix.options import stop_signal
from fmfix.sources import guard_s, open_source
from hardware.errors import InputError
from hardware.recording import Recording
from hardware.sigmf_writer import SigmfWriter, refuse_to_overwrite, sigmf_paths
from receiver.hopping import Hopper
from receiver.schedule import plan_schedule

log = logging.getLogger(__name__)


def run(args: Namespace) -> int:
    site, open_tuner = read_site(args.site), open_source(args, args.source)
    if isinstance(open_tuner, Recording):
        raise InputError(f"{args.source}: is a recording already; replay it, or name a dongle with --source")
    if not args.force:
        refuse_to_overwrite(*sigmf_paths(args.out))
    description = (
        "SYNTHETIC: simulated by fmfix" if args.source.startswith("sim:") else "FM broadcast stations"
    )
    with stop_signal() as stop, closing(open_tuner()) as tuner:
        hopper = Hopper(tuner, plan_schedule(site.stations_hz, tuner.rate_hz), args.gain, guard_s(args))
        # With no server, two recorders hop together only by their hosts' UTC.
        hopper.shift_s = time.time() - time.monotonic()
        wanted = (args.seconds or math.inf) * tuner.rate_hz
        try:
            with SigmfWriter(args.out, tuner.rate_hz, description, args.force) as writer:
                log.info(
                    "recording to %s at %.1f MB/s; Ctrl-C ends it", writer.data_path, 2e-6 * tuner.rate_hz
                )
                while writer.count < wanted and not stop.is_set():
                    for chunk in hopper.step():
                        if chunk.settled or writer.count:
                            writer.write(replace(chunk, time_s=(chunk.time_s or 0.0) + hopper.shift_s))
        except OSError as error:
            raise InputError.of_file(error, sigmf_paths(args.out)[1]) from None
    log.info("recorded %.1f s; %d samples lost", writer.count / tuner.rate_hz, hopper.lost)
    return 0
