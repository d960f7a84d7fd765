"""False alarms in sound driving, and how far a drag gets. Writes its table in docs/gps.md.

Each drive's signals are simulated once, and then replayed beside each GPS. They take 20 GB of the
temporary folder.
"""

import numpy as np

from benchmarks.kept import digest, kept
from benchmarks.tables import publish
from fmfix.files.scenario import site_of
from fmfix.playback.replaying import fixes_of, preceded
from fmfix.simulator.pair import capture_of
from fmfix.simulator.sensors import simulated_reports, sound
from fusion.engine import Engine, Settings
from receiver import frontend
from receiver.bandpass import Bandpass
from receiver.coding.frame import end_time_s
from receiver.frontend import Assignment
from testbed.drives import drive
from testbed.scoring import scored

DRIVES, SECONDS = 24, 300  # each takes about five minutes to simulate and score
FIRST_SEED = 7000
GROUNDS = ("houses", "open", "town", "houses", "street", "hills")
DRAGS_M_S, DRAG_FROM_S = (1, 3, 10), 40


def fixes_beside(scene, batches, reports, until=lambda fix: False):
    fixes = []
    for fix in fixes_of(Engine(site_of(scene), Settings()), preceded(reports, (batch for batch in batches))):
        fixes.append(scored(scene, fix))
        if until(fix):
            break
    return fixes


def is_suspect(fix):
    return fix.gps.state == "suspect"


def dragged_m(scene, batches, drag_m_s):
    """How far the GPS was off when it became suspect, or infinity."""
    way = np.exp(2j * np.pi * np.random.default_rng([scene.seed, drag_m_s]).uniform())

    def drag(at_s, true_m):
        return true_m + way * drag_m_s * max(0.0, at_s - DRAG_FROM_S)

    reports = simulated_reports(scene, SECONDS, drag)
    last = fixes_beside(scene, batches, reports, lambda fix: fix.elapsed_s > DRAG_FROM_S and is_suspect(fix))[
        -1
    ]
    return drag_m_s * (last.elapsed_s - DRAG_FROM_S) if is_suspect(last) else np.inf


def signals(scene):
    def heard(role):
        return list(
            frontend.batches(
                capture_of(scene, role), Assignment(role, role, site_of(scene).channels_hz, Bandpass())
            )
        )

    home = kept(digest([scene.seed, scene.reference, SECONDS]), lambda: heard("reference"))
    return sorted(home + kept(digest(scene), lambda: heard("mobile")), key=end_time_s)


def scenes():
    """One drive on each ground shares a seed, and so its towers and its reference."""
    places = (divmod(k, len(GROUNDS)) for k in range(DRIVES))
    return [drive(FIRST_SEED + site, number, GROUNDS[number], SECONDS) for site, number in places]


def one_drive(scene):
    batches = signals(scene)
    taught = fixes_beside(scene, batches, simulated_reports(scene, SECONDS, sound, echoes=True))
    alone = fixes_beside(scene, batches, [])
    suspect = np.array([is_suspect(fix) for fix in taught], int)
    late = [
        [(f.error_m, f.radius95_m) for f in fixes[len(fixes) // 2 :] if f.status == "ok"]
        for fixes in (alone, taught)
    ]
    result = {
        "ground": scene.mobile.ground,
        "alarms": int((np.diff(suspect, prepend=0) > 0).sum()),
        "alone": late[0],
        "taught": late[1],
        "drags_m": [dragged_m(scene, batches, drag_m_s) for drag_m_s in DRAGS_M_S],
    }
    print(
        scene.seed,
        result["ground"],
        result["alarms"],
        np.median(late[0], axis=0),
        np.median(late[1], axis=0),
        result["drags_m"],
        flush=True,
    )
    return result


def cells(results):
    row = [f"{len(results) * SECONDS / 60:.0f}", sum(result["alarms"] for result in results)]
    for name in ("alone", "taught"):
        errors_m, radii_m = np.concatenate([result[name] for result in results]).T
        row.append(
            f"{np.median(errors_m):.0f} / {np.median(radii_m):.0f} ({np.mean(errors_m < radii_m):.0%})"
        )
    for drags_m in np.transpose([result["drags_m"] for result in results]):
        caught_m, missed = drags_m[np.isfinite(drags_m)], int(np.isinf(drags_m).sum())
        figures = f"{np.median(caught_m):.0f} / {caught_m.max():.0f}" if len(caught_m) else ""
        row.append(figures + f" ({missed} not caught)" * bool(missed))
    return row


def main():
    results = [one_drive(scene) for scene in scenes()]
    rows = [
        [ground, *cells([r for r in results if r["ground"] == ground])] for ground in dict.fromkeys(GROUNDS)
    ]
    header = ["Ground", "Minutes", "False alarms", "FM alone, m", "FM once taught, m"]
    header += [f"Drag of {drag_m_s} m/s, m" for drag_m_s in DRAGS_M_S]
    publish("gps.md", "gps", header, [*rows, ["**All**", *cells(results)]])


if __name__ == "__main__":
    main()
