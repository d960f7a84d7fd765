"""fmfix tdoa"""

import logging
from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from pathlib import Path

from fmfix.cli.groups.engine import add_search
from fmfix.cli.groups.files import add_plot, refuse_inputs_as_outputs
from fmfix.cli.groups.source import add_captures, capture
from fmfix.cli.values import hertz
from fmfix.playback.delay import NothingHeard, measure_delay
from fmfix.readout import plots
from fmfix.readout.formats import json_text
from fusion.correlation.correlator import Timing
from fusion.correlation.tdoa import DelayCurve
from fusion.measurement import ChannelMeasurement

log = logging.getLogger(__name__)


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("a", type=Path, metavar="A", help="the first recording")
    add("b", type=Path, metavar="B", help="the second recording, whose delay is measured")
    add(
        "--frequency", type=hertz, metavar="MHZ", help="the station (default: the centre of a narrow capture)"
    )
    add("--format", choices=("table", "jsonl"), default="table")
    add_plot(parser, "draw the fit", "tdoa.png")
    add_search(parser)
    add_captures(parser, "a", "b")


def _plot(path: Path, measurements: list[ChannelMeasurement], curve: DelayCurve) -> None:
    figure, ((spectrum, coherence), (phase, misses)) = plots.figure(9, 6, 2, 2)
    best = min(measurements, key=lambda o: o.sigma_s)
    plots.draw_spectra(spectrum, coherence, best.profile, ("A", "B"))
    plots.draw_phase(phase, best)
    misses.errorbar(
        [o.at_s for o in measurements],
        1e9 * curve.residuals_s,
        [1e9 * o.sigma_s for o in measurements],
        fmt=".",
        color=plots.BLUE,
    )
    misses.set(title="Delay about the fitted clock", xlabel="time in A, s", ylabel="ns")
    plots.save(figure, path)


def run(args: Namespace) -> int:
    a, b = capture(args, args.a, "a"), capture(args, args.b, "b")
    refuse_inputs_as_outputs([args.a, args.b], [args.plot])
    if args.plot:
        plots.require("--plot", args.plot)
    try:
        found, measurements, curve = measure_delay(a, b, args.frequency, args.search or Timing().search_s)
    except NothingHeard as cause:
        log.warning("%s", cause)
        return 1
    result = asdict(found)
    delay_ns, sigma_ns = (round(1e9 * result.pop(name), 3) for name in ("delay_s", "sigma_s"))
    if args.format == "jsonl":
        print(json_text({"version": 1, "delay_ns": delay_ns, "sigma_ns": sigma_ns} | result))
    else:
        rate = "too short to tell"
        if found.clock_rate_ppm is not None:
            rate = f"{found.clock_rate_ppm:+.4f} ± {found.clock_rate_sigma_ppm:.4f} ppm"
        print(f"station     {found.frequency_hz / 1e6:g} MHz")
        print(
            f"delay       {delay_ns:.2f} ns (B after A, by each file's own samples, at"
            f" {found.at_s:.3f} s of A)"
        )
        print(f"sigma       {sigma_ns:.2f} ns\nclock rate  {rate}\ncoherence   {found.coherence:.4f}")
    if args.plot:
        _plot(args.plot, measurements, curve)
    return 0
