"""fmfix plan"""

import logging
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fmfix.files.site import site_text
from fmfix.files.station_list import read_list
from fmfix.options import refuse_inputs_as_outputs
from fmfix.planner import choice, proposal, reception
from fmfix.planner.reception import Candidate
from fmfix.readout import plots
from fusion.site import Place, Site
from hardware.rtl2832 import true_rate_hz
from hardware.sigmf_writer import refuse_to_overwrite
from hardware.source import DEFAULT_RATE_HZ
from receiver.schedule import plan_schedule

log = logging.getLogger(__name__)

WANTED, LEAST = 6, 4


def _plot(path: Path, chosen: Sequence[Candidate], site: Site, radius_m: float) -> None:
    towers_km = np.array([c.point_m for c in chosen]) / 1e3
    reach_km = 1.2 * max(np.abs(towers_km).max(), radius_m / 1e3)
    axis_km = np.linspace(-reach_km, reach_km, 121)
    points_m = 1e3 * np.stack(np.meshgrid(axis_km, axis_km), axis=2).reshape(-1, 2)
    errors_m = choice.MEDIAN_OF_RMS * choice.rms_error_m(choice.information(chosen, points_m).sum(axis=0))
    figure, axes = plots.figure(7.5, 6.2)
    levels_m = [0, 60, 80, 100, 150, 200, 300, 500, 1000, 2000]
    colours = [
        "#2f9e8f",
        "#56b39a",
        "#86c8a0",
        "#b7dca8",
        "#e2ecb2",
        "#fae7a8",
        "#f7c98f",
        "#efa47f",
        "#e08273",
        "#d9d0d0",
    ]
    filled = axes.contourf(
        axis_km, axis_km, errors_m.reshape(121, 121), levels_m, colors=colours, extend="max"
    )
    figure.colorbar(filled, label="median error expected, m")
    edge_km = radius_m / 1e3 * np.exp(2j * np.pi * np.linspace(0, 1, 90))
    axes.plot(edge_km.real, edge_km.imag, "k--", [0], [0], "ks", *towers_km.T, "k^", linewidth=1)
    for name, point_km in zip(
        ["reference", *(s.name for s in site.stations)], [(0, 0), *towers_km], strict=True
    ):
        plots.label(axes, name, point_km)
    axes.set(xlabel="east, km", ylabel="north, km", aspect="equal")
    plots.save(figure, path)


def _candidates(args: Namespace, radius_m: float) -> tuple[list[Candidate], str]:
    """Those that are fit, and a sentence on the rest."""
    listed = read_list(args.list)
    records = reception.nearby(listed, args.near)
    if args.datum:
        records = reception.on_wgs84(records, args.datum)
    if not records:
        nearest_km = np.linalg.norm(reception.offsets_m(listed, args.near), axis=1).min() / 1e3
        return [], f"the nearest transmitter is {nearest_km:.0f} km away"
    found, left_out = reception.candidates(records, args.near, radius_m, by_ear=args.scan is not None)
    if args.scan is not None and found:
        from fmfix.listening import HEARD_DB, listen

        heard = listen(args, args.scan or args.source, [c.record.frequency_hz for c in found])
        kept = reception.heard_only(
            found, {hz: h.level_db for hz, h in heard.items() if h.level_db >= HEARD_DB}
        )
        found, left_out["not heard in the scan"] = kept, len(found) - len(kept)
    causes = "".join(f", {count} {cause}" for cause, count in left_out.most_common() if count)
    return found, f"of {len(records)} records nearby, {len(found)} are fit{causes}"


def run(args: Namespace) -> int:
    refuse_inputs_as_outputs([args.list], [args.output, args.plot])
    if args.output and not args.force:
        refuse_to_overwrite(args.output)
    if args.plot:
        plots.require("--plot", args.plot)
    radius_m, rate_hz = (
        1e3 * args.radius_km,
        DEFAULT_RATE_HZ if args.scan or not args.rate else true_rate_hz(args.rate),
    )
    found, summary = _candidates(args, radius_m)
    where = f"{args.near[0]:g},{args.near[1]:g}"
    reference = Place(
        args.near[0],
        args.near[1],
        proposal.ground_height_m(found) if args.height_m is None else args.height_m,
    )
    fault = (
        f"nothing is in range of {where}: {summary}; check --near (south and west are negative), or use a"
        " list of that region"
    )
    # Translators and low-power stations are listed less surely, so they only fill in.
    for pool in filter(None, ([c for c in found if c.record.service == "FM"], found)):
        chosen = choice.choose(pool, args.stations or WANTED, radius_m, rate_hz)
        if len(chosen) < (needed := args.stations or LEAST):
            fault = (
                f"only {len(chosen)} of the {needed} sites needed are in range of {where}: {summary}; try a"
                " smaller --radius-km, or --scan"
            )
            continue
        site = proposal.site_of(chosen, reference)
        refusals = proposal.refusals(site, radius_m)
        if (covered := refusals.count("") / len(refusals)) >= 0.5:
            break
        fault = (
            f"these towers cannot give a position around {where}:"
            f" {max(filter(None, refusals), key=refusals.count)}"
        )
    else:
        log.warning("%s: %s", args.list, fault)
        return 1

    error_m, radius95_m = proposal.expectation(chosen, radius_m)
    tunings = len(plan_schedule(site.stations_hz, rate_hz).centres_hz)
    outlook = (
        f"{len(chosen)} stations in {tunings} tuning{'s' * (tunings > 1)}. Expected error within"
        f" {args.radius_km:g} km: {error_m:.0f} m (median), 95 % radius {radius95_m:.0f} m, if each range is"
        f" {site.range_floor_m:g} m off."
        + (f" No fix in {1 - covered:.0%} of that area." if covered < 1 else "")
    )
    notes = proposal.reasons(chosen, radius_m)
    heading = (
        f"Planned by fmfix from {args.list.name}.\n{outlook}\nPut the reference antenna's exact place and"
        " height above sea level under [reference]."
    )
    if args.output:
        args.output.write_text(site_text(site, heading, notes), "utf-8")
    else:
        print(site_text(site, heading, notes), end="")
    log.info("%s: %s", args.list, summary)
    for station, note in zip(site.stations, notes, strict=True):
        log.info("%-10s %5.1f MHz  %s", station.name, station.frequency_hz / 1e6, note)
    log.info("%s", outlook)
    if args.plot:
        _plot(args.plot, chosen, site, radius_m)
    return 0
