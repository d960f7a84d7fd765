"""fmfix tdoa"""

import logging
from argparse import ArgumentParser, Namespace
from collections import Counter
from contextlib import closing
from pathlib import Path

import numpy as np

from fmfix.cli.groups.captures import add_captures, capture
from fmfix.cli.groups.engine import add_search
from fmfix.cli.groups.files import add_plot, refuse_inputs_as_outputs
from fmfix.cli.values import hertz
from fmfix.playback.diagnosis import epochs_of, why_no_match
from fmfix.playback.replaying import check_recorded
from fmfix.playback.zones import comparable_times
from fmfix.readout import plots
from fmfix.readout.formats import json_text
from fusion.correlation.delay_curve import DelayCurve, fit_curve
from fusion.correlation.line_fits import PASSBAND
from fusion.correlation.pairing import Timing
from fusion.observation import ChannelMeasurement
from hardware.errors import InputError

log = logging.getLogger(__name__)

NARROW_HZ = 400e3  # holds one station
LONGEST_S = 10.0  # beyond this a crystal's wander is no parabola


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
        1e9 * curve.misses_s,
        [1e9 * o.sigma_s for o in measurements],
        fmt=".",
        color=plots.BLUE,
    )
    misses.set(title="Delay about the fitted clock", xlabel="time in A, s", ylabel="ns")
    plots.save(figure, path)


def run(args: Namespace) -> int:
    a, b = capture(args, args.a, "a"), capture(args, args.b, "b")
    narrow = min(a, b, key=lambda recording: recording.rate_hz)
    if args.frequency is None and (narrow.rate_hz > NARROW_HZ or narrow.real_side):
        raise InputError(
            f"{narrow.path}: is wide enough for several stations; name one with --frequency, in MHz"
        )
    station_hz, search_s = args.frequency or narrow.segments[0].centre_hz, args.search or Timing().search_s
    check_recorded([("the station", station_hz)], (a, b))
    refuse_inputs_as_outputs([args.a, args.b], [args.plot])
    if args.plot:
        plots.require("--plot", args.plot)

    a, b = comparable_times(a, b, search_s)
    measurements: list[ChannelMeasurement] = []
    with closing(epochs_of((station_hz,), a, b, Timing(1.0, search_s))) as epochs:
        for epoch in epochs:
            measurements += epoch.measurements
            if measurements and measurements[-1].at_s > measurements[0].at_s + LONGEST_S:
                break
    if not measurements:
        log.warning("%s", why_no_match((station_hz,), a, b, search_s, ("a", "b")))
        return 1
    clocks = Counter(o.clock for o in measurements)
    if len(clocks) > 1:
        log.warning("the delay steps, as when samples are lost; this is the longest stretch without a step")
    measurements = [o for o in measurements if o.clock == clocks.most_common(1)[0][0]]
    curve, snr = fit_curve(measurements), float(np.mean([o.snr for o in measurements]))
    coherence = (snr / (snr + PASSBAND)) ** 2
    rate_ppm, rate_sigma_ppm = (
        None if value is None else round(1e6 * value, 4) for value in (curve.rate, curve.rate_sigma)
    )
    if args.format == "jsonl":
        result = {
            "version": 1,
            "frequency_hz": station_hz,
            "at_s": curve.at_s,
            "delay_ns": round(1e9 * curve.delay_s, 3),
            "sigma_ns": round(1e9 * curve.sigma_s, 3),
            "clock_rate_ppm": rate_ppm,
            "clock_rate_sigma_ppm": rate_sigma_ppm,
            "coherence": round(coherence, 4),
        }
        print(json_text(result))
    else:
        print(f"station     {station_hz / 1e6:g} MHz")
        print(
            f"delay       {1e9 * curve.delay_s:.2f} ns (B after A, by each file's own samples, at"
            f" {curve.at_s:.3f} s of A)"
        )
        print(f"sigma       {1e9 * curve.sigma_s:.2f} ns")
        print(
            "clock rate  "
            + ("too short to tell" if rate_ppm is None else f"{rate_ppm:+.4f} ± {rate_sigma_ppm:.4f} ppm")
        )
        print(f"coherence   {coherence:.4f}")
    if args.plot:
        _plot(args.plot, measurements, curve)
    return 0
