"""fmfix simulate"""

import logging
from argparse import Namespace
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from fmfix.files.scenario import driving, on_ground, read_scenario, scenario_of, scenario_text, site_of, town
from fmfix.files.site import read_site, site_text
from fmfix.files.truth import Truth
from fmfix.options import refuse_inputs_as_outputs
from fmfix.readout.formats import GPX_OPENING
from fmfix.readout.progress import progress_bar
from fmfix.settings import check_nearby
from fmfix.simulation import capture_of, truth_of
from fusion.fix import iso_time
from fusion.site import DEFAULT_FLOOR_M
from hardware.captures.sigmf_writer import SigmfWriter, refuse_to_overwrite, sigmf_paths
from hardware.sim.scenario import Scenario

log = logging.getLogger(__name__)

LABEL = "SYNTHETIC: simulated by fmfix, not a field recording"
ROLES = ("reference", "mobile")


def _truth_gpx(truth: Truth) -> str:
    rows = zip(np.asarray(truth.times_s).tolist(), truth.lats, (truth.lons + 180) % 360 - 180, strict=True)
    points = "".join(
        f'<trkpt lat="{lat:.9f}" lon="{lon:.9f}"><time>{iso_time(at_s)}</time></trkpt>\n'
        for at_s, lat, lon in rows
    )
    return f"{GPX_OPENING}<trk><name>{LABEL}</name><trkseg>\n{points}</trkseg></trk>\n</gpx>\n"


def write_pair(scenario: Scenario, folder: Path, site_file: str | None = None) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    truth = truth_of(scenario, scenario.seconds, scenario.reference.clock_error_s)
    (folder / "site.toml").write_text(site_file or site_text(site_of(scenario), LABEL), "utf-8")
    (folder / "truth.gpx").write_text(_truth_gpx(truth), "utf-8")
    with progress_bar("simulating") as bar:
        for done, role in enumerate(ROLES):
            with SigmfWriter(folder / role, scenario.rate_hz, LABEL, force=True) as writer:
                for chunk in capture_of(scenario, role).chunks():
                    writer.write(chunk)
                    bar((done + writer.count / scenario.rate_hz / scenario.seconds) / 2)


def run(args: Namespace) -> int:
    site = read_site(args.site) if args.site else None
    scenario = read_scenario(args.scenario) if args.scenario else town(moving=False)
    if site:
        # Where echoes are simulated, no made-up error need stand in for them.
        scenario = scenario_of(site, args.seed or 0, 0.0 if args.ground else DEFAULT_FLOOR_M)
    if args.ground:
        scenario = on_ground(scenario, args.ground)
    if args.drive:
        scenario = driving(scenario)
    given = {"seconds": args.seconds, "seed": args.seed}
    scenario = replace(scenario, **{key: value for key, value in given.items() if value is not None})
    if args.mobile:
        check_nearby(site_of(scenario), "--mobile", *args.mobile)
        scenario = replace(scenario, mobile=replace(scenario.mobile, lat=args.mobile[0], lon=args.mobile[1]))
    if args.snr_db is not None:
        scenario = replace(scenario, station=tuple(replace(t, snr_db=args.snr_db) for t in scenario.station))

    out: Path = args.out
    outputs = [
        out / "site.toml",
        out / "truth.gpx",
        *(path for role in ROLES for path in sigmf_paths(out / role)),
    ]
    own_scenario = args.scenario and args.scenario.resolve() == (out / "scenario.toml").resolve()
    outputs += [] if own_scenario else [out / "scenario.toml"]
    if not args.force:
        refuse_to_overwrite(*outputs)
    if out.is_dir():
        refuse_inputs_as_outputs([args.site, args.scenario], list(outputs))
    write_pair(scenario, out, site_text(site, LABEL) if site else None)
    if not own_scenario:
        (out / "scenario.toml").write_text(f"# {LABEL}\n{scenario_text(scenario)}", "utf-8")
    names = (out / name for name in ("site.toml", "reference.sigmf-meta", "mobile.sigmf-meta", "truth.gpx"))
    log.info("wrote a synthetic pair. Try: fmfix replay %s %s %s --truth %s", *names)
    return 0
