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
from fmfix.planner.outlook import DRIVING, STANDING, Outlook
from fmfix.planner.reception import Candidate
from fmfix.readout import plots
from fusion.site import Geometry, Place, Site
from hardware.captures.sigmf_writer import refuse_to_overwrite
from hardware.source import DEFAULT_RATE_HZ
from hardware.tuners.rtl2832 import tuning_rate_hz
from receiver.schedule import plan_schedule

log = logging.getLogger(__name__)

LEAST_MASTS = 4


def _plot(
    path: Path, chosen: Sequence[Candidate], site: Site, radius_m: float, tunings: int, use: str
) -> None:
    towers_km = np.array([c.point_m for c in chosen]) / 1e3
    reach_km = 1.2 * max(np.abs(towers_km).max(), radius_m / 1e3)
    axis_km = np.linspace(-reach_km, reach_km, 121)
    points_m = 1e3 * np.stack(np.meshgrid(axis_km, axis_km), axis=2).reshape(-1, 2)
    pace = "standing" if use == "standing" else "driving"
    errors_m = Outlook(chosen, points_m).errors_m(range(len(chosen)), tunings)[
        STANDING if use == "standing" else DRIVING
    ]
    figure, axes = plots.figure(7.5, 6.2)
    levels_m = [0, 20, 30, 45, 70, 100, 150, 250, 500, 1000]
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
    figure.colorbar(filled, label=f"median error expected when {pace} among houses, m")
    edge_km = radius_m / 1e3 * np.exp(2j * np.pi * np.linspace(0, 1, 90))
    axes.plot(edge_km.real, edge_km.imag, "k--", [0], [0], "ks", *towers_km.T, "k^", linewidth=1)
    plots.label(axes, "reference", (0, 0))
    for first, *others in Geometry(site).by_mast:
        plots.label(axes, site.stations[first].name + f" +{len(others)}" * bool(others), towers_km[first])
    axes.set(xlabel="east, km", ylabel="north, km", aspect="equal")
    plots.save(figure, path)


def _candidates(args: Namespace, radius_m: float) -> tuple[list[Candidate], str]:
    """Those that are fit, and a sentence on the rest."""
    listed = read_list(args.list, dict(args.columns or ()))
    records = reception.with_terrain(reception.nearby(listed, args.near), args.near)
    for assumption in reception.assumptions(records):
        log.warning("%s: %s; if the list has that, name its column with --columns", args.list, assumption)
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
        DEFAULT_RATE_HZ if args.scan or not args.rate else tuning_rate_hz(args.rate),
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
        chosen = choice.choose(pool, args.stations, radius_m, rate_hz, args.use)
        site = proposal.site_of(chosen, reference)
        masts, needed = len(Geometry(site).by_mast), min(LEAST_MASTS, args.stations or LEAST_MASTS)
        if masts < needed or len(chosen) < (args.stations or 0):
            lack = (
                f"{masts} of the {needed} sites"
                if masts < needed
                else f"{len(chosen)} of the {args.stations} stations"
            )
            fault = (
                f"only {lack} needed are in range of {where}: {summary}; try a smaller --radius-km, or --scan"
            )
            continue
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

    tunings = len(plan_schedule(site.stations_hz, rate_hz).centres_hz)
    outlook = proposal.expectation(chosen, radius_m, tunings)
    outlook += f" No fix in {1 - covered:.0%} of that area." * (covered < 1)
    notes = proposal.reasons(chosen, radius_m, tunings)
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
        _plot(args.plot, chosen, site, radius_m, tunings, args.use)
    return 0
