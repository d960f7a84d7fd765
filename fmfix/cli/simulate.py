"""fmfix simulate"""

import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path

from msgspec.structs import replace

from fmfix.cli.groups.engine import check_nearby
from fmfix.cli.groups.files import add_force, refuse_inputs_as_outputs
from fmfix.cli.groups.lists import add_scene, with_listed
from fmfix.cli.groups.processes import add_seconds
from fmfix.cli.values import between, lat_lon, whole
from fmfix.files.osm import osm_text, read_roads
from fmfix.files.scenario import (
    driving,
    on_ground,
    read_scenario,
    scenario_of,
    scenario_text,
    site_of,
    town,
    with_rds,
)
from fmfix.files.site import read_site, site_text
from fmfix.files.speeds import speeds_text
from fmfix.files.station_list import EXAMPLE
from fmfix.files.truth import read_truth
from fmfix.readout.progress import progress_bar
from fmfix.simulator.pair import LABEL, TRUE_RANGES, write_pair
from fmfix.simulator.scenes import following
from fmfix.simulator.sensors import simulated_speeds
from fmfix.simulator.streets import made_up_streets, on_roads
from fusion.navigation.roads import road_map
from fusion.site import Ground
from hardware.captures.sigmf_writer import refuse_to_overwrite, sigmf_paths
from receiver.block import ROLES

log = logging.getLogger(__name__)


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("out", type=Path, metavar="OUT", help="the folder to write into")
    add_scene(parser, "none, or the scenario's")
    add("--mobile", type=lat_lon, metavar="LAT,LON", help="where the mobile starts")
    way = parser.add_mutually_exclusive_group().add_argument
    way("--drive", action="store_true", help="the mobile drives in circles at 12 m/s")
    way("--route", type=Path, metavar="LOG", help="the mobile makes the stops and turns of this GPS log")
    way(
        "--roads",
        type=Path,
        metavar="FILE",
        help=f"the mobile drives on this OpenStreetMap extract, or with {EXAMPLE} on made-up streets",
    )
    add("--seed", type=whole(0, 2**62), help="chooses the programmes and the noise")
    add("--snr-db", type=between(-30, 90), metavar="DB", help="every station's signal-to-noise ratio")
    add_seconds(parser, "the recordings' length (default 6)")
    add_force(parser)


def run(args: Namespace) -> int:
    site = read_site(args.site).exact() if args.site else None
    scenario = read_scenario(args.scenario) if args.scenario else town(moving=False)
    if site:
        scenario = scenario_of(site, args.seed or 0, echoes=bool(args.ground or args.list))
    if args.ground:
        scenario = on_ground(scenario, args.ground)
    if args.drive:
        scenario = driving(scenario)
    if args.route:
        scenario = following(scenario, read_truth(str(args.route)), str(args.route))
    given = {"seconds": args.seconds, "seed": args.seed}
    scenario = replace(scenario, **{key: value for key, value in given.items() if value is not None})
    if args.mobile:
        check_nearby(site_of(scenario), "--mobile", *args.mobile)
        scenario = replace(scenario, mobile=replace(scenario.mobile, lat=args.mobile[0], lon=args.mobile[1]))
    streets = None
    if args.roads and str(args.roads) == EXAMPLE:
        streets = made_up_streets(scenario.mobile.lat, scenario.mobile.lon, scenario.seed)
    if args.roads:
        reference = site_of(scenario).reference
        roads = road_map(streets, Ground(reference, 0.0)) if streets else read_roads(args.roads, reference)
        scenario = on_roads(scenario, roads, scenario.seconds, str(args.roads))
    scenario = with_listed(args, scenario)
    if not args.scenario:
        scenario = with_rds(scenario)
    if args.snr_db is not None:
        scenario = replace(
            scenario,
            station=tuple(replace(t, snr_db=args.snr_db, mobile_snr_db=None) for t in scenario.station),
        )

    out: Path = args.out
    outputs = [
        out / "site.toml",
        out / "truth.gpx",
        out / TRUE_RANGES,
        *(path for role in ROLES for path in sigmf_paths(out / role)),
    ]
    own_scenario = args.scenario and args.scenario.resolve() == (out / "scenario.toml").resolve()
    outputs += [] if own_scenario else [out / "scenario.toml"]
    outputs += [out / "speed.csv"] if args.roads else []
    outputs += [out / "streets.osm"] if streets else []
    if not args.force:
        refuse_to_overwrite(*outputs)
    if out.is_dir():
        refuse_inputs_as_outputs([args.site, args.scenario, args.list, args.route, args.roads], list(outputs))
    texts = {"site.toml": site_text(site, LABEL)} if site else {}
    texts |= {} if own_scenario else {"scenario.toml": f"# {LABEL}\n{scenario_text(scenario)}"}
    aids = ""
    if args.roads:
        dated = replace(scenario, start_unix_s=scenario.start_unix_s + scenario.reference.clock_error_s)
        texts["speed.csv"] = speeds_text(simulated_speeds(dated, scenario.seconds))
        aids = f" --roads {out / 'streets.osm' if streets else args.roads} --odometer {out / 'speed.csv'}"
    if streets:
        texts["streets.osm"] = osm_text(streets, LABEL)
    with progress_bar("simulating") as progress:
        write_pair(scenario, out, texts, progress)
    names = (out / name for name in ("site.toml", "reference.sigmf-meta", "mobile.sigmf-meta", "truth.gpx"))
    log.info("wrote a synthetic pair. Try: fmfix replay %s %s %s --truth %s%s", *names, aids)
    return 0
