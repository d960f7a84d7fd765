"""False alarms in sound driving, and how far a lie gets, on the default thin stream. Writes docs/gps.md.

The drives are those of `benchmarks.drives`, and each is replayed beside each GPS.
"""

from multiprocessing import Pool

import numpy as np

from benchmarks.cities import GROUNDS, long_drive
from benchmarks.tables import publish
from fmfix.simulator.sensors import simulated_reports
from testbed.channels import Channels
from testbed.watching import watched

SEEDS = range(100, 124)
DRAGS_M_S, LEAP_M = (1, 3, 10), 300
LIE_FROM_S = 70  # the stream has been thin for a while by then
SETTLED_S = 40


def is_suspect(fix):
    return fix.gps.state == "suspect"


def caught_s(scene, epochs, drag_m_s=0, leap_m=0):
    """How long after it began the lie was found, or infinity."""
    way = np.exp(2j * np.pi * np.random.default_rng([scene.seed, drag_m_s]).uniform())

    def lie(at_s, true_m):
        return true_m + way * (leap_m + drag_m_s * (at_s - LIE_FROM_S)) if at_s >= LIE_FROM_S else true_m

    fixes = watched(scene, epochs, simulated_reports(scene, scene.seconds, lie))
    return next((fix.elapsed_s - LIE_FROM_S for fix in fixes if is_suspect(fix)), np.inf)


def one_drive(seed):
    scene = long_drive(seed).scene
    epochs = list(Channels(scene).epochs())
    fixes = list(watched(scene, epochs, simulated_reports(scene, scene.seconds, echoes=True)))
    late = fixes[SETTLED_S:]
    result = {
        "ground": scene.mobile.ground,
        "minutes": scene.seconds / 60,
        "alarms": int((np.diff([0, *map(is_suspect, fixes)]) > 0).sum()),
        "kbps": np.mean([fix.link.kbps for fix in late]),
        "full": np.mean([fix.link.rate == "full" for fix in late]),
        "errors": [(fix.error_m, fix.radius95_m) for fix in late if fix.status == "ok"],
        "leap_s": caught_s(scene, epochs, leap_m=LEAP_M),
        "drags_m": [drag_m_s * caught_s(scene, epochs, drag_m_s) for drag_m_s in DRAGS_M_S],
    }
    print(seed, {name: value for name, value in result.items() if name != "errors"}, flush=True)
    return result


def cells(results):
    def column(name):
        return [result[name] for result in results]

    errors_m, radii_m = np.concatenate(column("errors")).T
    row = [
        f"{sum(column('minutes')):.0f}",
        sum(column("alarms")),
        f"{np.mean(column('kbps')):.0f} ({np.mean(column('full')):.0%})",
        f"{np.median(errors_m):.0f} / {np.median(radii_m):.0f} ({np.mean(errors_m < radii_m):.0%})",
        f"{max(column('leap_s')):.1f}",
    ]
    for drags_m in np.transpose(column("drags_m")):
        caught_m, missed = drags_m[np.isfinite(drags_m)], int(np.isinf(drags_m).sum())
        figures = f"{np.median(caught_m):.0f} / {caught_m.max():.0f}" if len(caught_m) else ""
        row.append(f"{figures} ({missed} not caught)" if missed else figures)
    return row


def main():
    with Pool() as pool:
        results = pool.map(one_drive, SEEDS, 1)
    rows = [
        [ground, *cells([r for r in results if r["ground"] == ground])] for ground in dict.fromkeys(GROUNDS)
    ]
    header = ["Ground", "Minutes", "False alarms", "kbit/s (time at the full rate)", "FM, m", "Leap, s"]
    header += [f"Drag of {drag_m_s} m/s, m" for drag_m_s in DRAGS_M_S]
    publish("gps.md", "gps", header, [*rows, ["**All**", *cells(results)]])


if __name__ == "__main__":
    main()
