"""fmfix scan"""

import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path
from statistics import median

import numpy as np

from fmfix.cli.groups.files import add_plot, refuse_inputs_as_outputs
from fmfix.cli.groups.lists import add_list_flags, compared, records_near
from fmfix.cli.groups.source import add_source, open_scanner
from fmfix.cli.values import between, lat_lon
from fmfix.files.site import BAND_MHZ
from fmfix.planner.band import Band
from fmfix.planner.scan import Hearing, Visit, scan
from fmfix.readout import plots
from fmfix.readout.formats import json_text
from fmfix.readout.safe import counted
from hardware.errors import InputError
from hardware.source import to_complex
from receiver import spectrum
from receiver.block import OVERLOADED
from receiver.schedule import USABLE

log = logging.getLogger(__name__)


def add_flags(parser: ArgumentParser) -> None:
    add, mhz = parser.add_argument, between(*BAND_MHZ)
    add(
        "--from",
        dest="from_mhz",
        type=mhz,
        default=87.5,
        metavar="MHZ",
        help="where a dongle begins (default 87.5)",
    )
    add("--to", dest="to_mhz", type=mhz, default=108.0, metavar="MHZ", help="where it ends (default 108)")
    add("--format", choices=("table", "jsonl"), default="table")
    add("--list", type=Path, metavar="LIST", help="name the entries of this list that the air contradicts")
    add("--near", type=lat_lon, metavar="LAT,LON", help="where the dongle is, for --list")
    add_list_flags(parser)
    add_plot(parser, "draw the band", "scan.png")
    add_source(parser)


def _plot(path: Path, visits: list[Visit], heard: dict[float, Hearing]) -> None:
    figure, axes = plots.figure(11, 4)
    for visit in visits:
        offsets_hz, power = spectrum.power_spectrum(to_complex(visit.iq), visit.rate_hz)
        flat = np.abs(offsets_hz) < USABLE * visit.rate_hz
        levels_db = 10 * np.log10(power[flat] / spectrum.noise_power(offsets_hz, power))
        axes.plot((visit.centre_hz + offsets_hz[flat]) / 1e6, levels_db, color=plots.GREY, linewidth=0.7)
    for fit, colour, label in ((True, plots.BLUE, "fit for ranging"), (False, plots.ORANGE, "not fit")):
        marks = [(hz / 1e6, h.level_db) for hz, h in heard.items() if fit != bool(h.fault)]
        axes.plot(*np.reshape(marks, (-1, 2)).T, "v", color=colour, label=label)
    axes.set(xlabel="MHz", ylabel="dB over the noise of each tuning", ylim=(-5, None))
    axes.legend()
    plots.save(figure, path)


def _line(frequency_hz: float, h: Hearing, form: str) -> str:
    if form == "table":
        state = f"no: {h.fault}" if h.fault else "yes"
        return (
            f"{frequency_hz / 1e6:6.2f} {h.level_db:8.0f} {h.sir_db:6.0f}"
            f" {h.bandwidth_hz / 1e3:13.1f}  {h.identity.pi or '-':4}  {h.identity.name or '-':8}  {state}"
        )
    figures = {
        "snr_db": h.level_db,
        "sir_db": h.sir_db,
        "bandwidth_hz": h.bandwidth_hz,
        "crystal_ppm": h.crystal_ppm,
    }
    about = {"version": 1, "frequency_hz": frequency_hz, "fit": not h.fault, "reason": h.fault or None}
    about |= {"pi": h.identity.pi, "name": h.identity.name}
    return json_text(about | {name: round(float(value), 1) for name, value in figures.items()})


def _listed_band(args: Namespace) -> Band | None:
    if bool(args.list) != bool(args.near):
        raise InputError("--list and --near go together; give the list, and the place of the dongle")
    if not args.list:
        return None
    records, summary = records_near(args)
    if not records:
        raise InputError(f"{args.list}: has nothing on the air nearby ({summary}); check --near")
    return Band(records, args.near, np.zeros((1, 2)))


def run(args: Namespace) -> int:
    if args.from_mhz >= args.to_mhz:
        raise InputError("--from must lie below --to")
    refuse_inputs_as_outputs([Path(args.source), args.list], [args.plot])
    if args.plot:
        plots.require("--plot", args.plot)
    band = _listed_band(args)
    listed_hz = np.unique(band.frequencies_hz).tolist() if band else []
    with open_scanner(args, args.source) as scanner:
        result = scan(scanner, (1e6 * args.from_mhz, 1e6 * args.to_mhz), listed_hz)
    visits, heard = result.visits, result.found
    if args.format == "table":
        print("   MHz level_db sir_db bandwidth_khz  PI    name      fit for ranging")
    for frequency_hz, hearing in heard.items():
        print(_line(frequency_hz, hearing, args.format))
    fit = [h for h in heard.values() if not h.fault]
    summary = f"{counted(len(heard), 'station')} heard, {len(fit)} fit for ranging."
    summary += f" The crystal is {median(h.crystal_ppm for h in fit):+.0f} ppm off." if fit else ""
    log.info("%s%s", summary, "" if heard else " Check the antenna, and put it near a window.")
    if (clipped := max((spectrum.clipped_share(visit.iq) for visit in visits), default=0)) > OVERLOADED:
        log.warning(
            "overload: %.1f%% of the samples clip, which makes false stations; lower --gain, or"
            " fit an attenuator",
            100 * clipped,
        )
    if band:
        compared(args, band, result)
    if args.plot:
        _plot(args.plot, visits, heard)
    return 0 if heard else 1
