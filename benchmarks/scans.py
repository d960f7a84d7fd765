"""Does listening make a plan better? Ten made-up cities. Writes its table in docs/accuracy.md.

In each, `plan` and `plan --scan` get the same list, once where it is right and once where it is wrong in
three entries. A short drive among houses scores each site.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from benchmarks.tables import show
from fmfix.files.scenario import driving, on_ground, scenario_of
from fmfix.files.site import read_site
from fmfix.files.station_list import read_list
from fmfix.playback.replaying import fixes_of
from fmfix.simulator.scenes import with_band
from fusion.engine import Engine, Settings
from fusion.site import Site
from testbed.lists import CENTRE, made_up_list
from testbed.processes import FMFIX
from testbed.scoring import batches_of, scored
from testbed.wrong_lists import three_changes, with_pi_codes, write_scan

SEEDS, SECONDS = range(8000, 8010), 6


def planned(listing, *flags):
    """The site, and the frequencies at which the list was said to be wrong."""
    path = listing.with_name("site.toml")
    command = [*FMFIX, "plan", listing, "--near={},{}".format(*CENTRE), "--output", path, "--force", *flags]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    named = [line for line in said.splitlines() if " listed" in line and ", but " in line]
    return read_site(path), [round(1e6 * float(line.partition(" MHz")[0].split()[-1])) for line in named]


def scene_of(site, records, seed):
    """These records on the air. Those of the site get their echoes, and the rest only interfere."""
    true = {(r.frequency_hz, round(r.lat, 4)) for r in records}
    stations = tuple(s for s in site.stations if (s.frequency_hz, round(s.place.lat, 4)) in true)
    scene = driving(scenario_of(Site(site.reference, stations), seed, echoes=True))
    scene = with_band(on_ground(replace(scene, seed=seed, seconds=SECONDS), "houses"), records)
    # The echoes and programmes are drawn in the stations' order, so with one order all sites meet the same.
    return replace(scene, station=tuple(sorted(scene.station, key=lambda station: station.name)))


def error_m(site, records, seed):
    """The median of the second half, in which an epoch without a fix counts as infinite."""
    scene = scene_of(site, records, seed)
    fixes = [
        scored(scene, fix) for fix in fixes_of(Engine(site, Settings()), batches_of(scene, site, Settings()))
    ]
    return float(
        np.median([np.inf if fix.error_m is None else fix.error_m for fix in fixes[len(fixes) // 2 :]])
    )


def one_city(seed, folder):
    listing = folder / "city.csv"
    listing.write_text(with_pi_codes(made_up_list(seed)))
    records, (site, _) = read_list(listing), planned(listing)
    levels_db = {
        round(1e6 * s.frequency_mhz): s.snr_db for s in scene_of(site, records, seed).station if s.listed
    }
    results = []
    for on_air, wrong_hz in ((records, []), three_changes(records, site, levels_db)):
        write_scan(scene_of(site, on_air, seed), folder / "scan")
        scanned, named_hz = planned(listing, "--scan", folder / "scan.sigmf-meta")
        errors_m = [error_m(site, on_air, seed)] * 2
        if scanned.stations_hz != site.stations_hz:
            errors_m[1] = error_m(scanned, on_air, seed)
        named = len(set(named_hz) & set(wrong_hz))
        results.append([len(site.stations), len(scanned.stations), *errors_m, named, len(named_hz) - named])
    print(seed, np.round(results).tolist(), flush=True)
    return results


def main():
    with tempfile.TemporaryDirectory() as name:
        results = np.array([one_city(seed, Path(name)) for seed in SEEDS])
    rows = []
    for title, own, wrong in zip(
        ("Right", "Wrong in three entries"), results.transpose(1, 2, 0), (0, 3), strict=True
    ):
        stations, errors_m, (named, others) = (
            own[:2].mean(axis=1),
            np.median(own[2:4], axis=1),
            own[4:].sum(axis=1),
        )
        fixed = np.isfinite(own[2:4])
        # The means are compared, so both are of the same cities.
        means_m = np.exp(np.log(own[2:4, fixed.all(axis=0)]).mean(axis=1))
        rows.append(
            [
                title,
                "{:.0f} / {:.0f}".format(*stations),
                "{} / {}".format(*fixed.sum(axis=1)),
                "{:.0f} / {:.0f}".format(*errors_m),
                "{:.0f} / {:.0f}".format(*means_m),
                f"{named:.0f} of {wrong * len(SEEDS)}",
                f"{others:.0f}",
            ]
        )
    header = [
        "The list",
        "Stations, without / with `--scan`",
        "Cities with fixes",
        "Median error, m",
        "Geometric mean, m",
        "Wrong entries named",
        "Right ones named",
    ]
    show(header, rows)


if __name__ == "__main__":
    main()
