"""Scenes on an empty band. `published` writes its table in docs/accuracy.md, and the others print theirs."""

from multiprocessing import Pool

import numpy as np
from msgspec.structs import replace

from benchmarks.tables import main, publish, show
from fmfix.files.scenario import site_of
from fmfix.playback.replaying import fixes_of
from fusion.channel import RADIO_SPEED_M_S
from fusion.correlation.correlator import Timing
from fusion.engine import Engine, Settings
from fusion.position.locator import Start, Tracking
from fusion.site import Geometry
from hardware.sim import programme
from receiver.schedule import DWELL_S
from testbed import scenes, scoring
from testbed.faults import FAULTS, random_scene
from testbed.published import experiment
from testbed.scoring import batches_of, scored

PUBLISHED = {20: ("118, 1469, 155, 1418", "53 / 82 / 94 %"), 10: ("790, 2113, 879, 2111", "32 / 69 / 86 %")}
SCENES = 16 * len(FAULTS)


def in_parallel(function, jobs):
    with Pool() as pool:
        return pool.starmap(function, jobs, 1)


def under(scene, choices, dwell_s=DWELL_S):
    """The fixes with each of several settings, from one simulation."""
    site = site_of(scene)
    batches = list(batches_of(scene, site, Settings(), dwell_s))
    runs = (fixes_of(Engine(site, settings), (batch for batch in batches)) for settings in choices)
    return [[scored(scene, fix) for fix in fixes] for fixes in runs]


def errors_and_radii_m(fixes):
    return np.array([(fix.error_m, fix.radius95_m) for fix in fixes if fix.status == "ok"]).reshape(-1, 2).T


def published():
    rows = []
    results = iter(
        in_parallel(experiment, [(snr_db + gain_db, 1000) for snr_db in PUBLISHED for gain_db in (13, 0)])
    )
    for snr_db, (variances, shares) in PUBLISHED.items():
        rows.append([f'Published, "{snr_db} dB"', variances, "", shares])
        for reading in (
            f"noise before the IF filter: {snr_db + 13} dB",
            f"noise in the channel: {snr_db} dB",
        ):
            variances_ns2, bound_ns2, errors_m = next(results)
            within = " / ".join(f"{100 * np.mean(errors_m < m):.0f}" for m in (10, 20, 30))
            rows.append(
                [
                    f"fmfix, {reading}",
                    ", ".join(f"{v:.0f}" for v in variances_ns2),
                    f"{bound_ns2:.0f}",
                    f"{within} %",
                ]
            )
    publish(
        "accuracy.md",
        "published",
        ["", "TDOA variance per station, ns²", "Bound, ns²", "Fixes within 10 / 20 / 30 m"],
        rows,
    )


def bound_m(scene, seconds):
    """The RMS position error that the delay's bound allows."""
    times_s = np.arange(800_000) / 400e3
    bandwidth_hz = (
        np.mean([np.diff(programme.phase_rad((0, k), scene.station[k], times_s)).std() for k in range(6)])
        * 400e3
        / (2 * np.pi)
    )
    sigma_s = 1 / (2 * np.pi * bandwidth_hz * np.sqrt(200e3 * seconds * 10 ** (scene.station[0].snr_db / 10)))
    geometry = Geometry(site_of(scene))
    gradients = geometry.differences_m(geometry.ground.point_m(scene.mobile.lat, scene.mobile.lon))[1]
    centred = gradients - gradients.mean(axis=0)
    return RADIO_SPEED_M_S * sigma_s * np.sqrt(np.trace(np.linalg.inv(centred.T @ centred)))


def _against_bound(snr_db, intervals_s):
    scene = scenes.ring(24 if len(intervals_s) == 1 else 48, seed=snr_db)
    scene = replace(scene, station=tuple(replace(t, snr_db=snr_db) for t in scene.station))
    rows = []
    for interval_s, fixes in zip(
        intervals_s,
        under(scene, [Settings(Timing(s), Tracking(enabled=False)) for s in intervals_s]),
        strict=True,
    ):
        errors_m = errors_and_radii_m(fixes)[0]
        rms_m, limit_m = np.sqrt(np.mean(errors_m**2)), bound_m(scene, interval_s)
        rows.append(
            [
                snr_db,
                interval_s,
                f"{len(errors_m)} of {len(fixes)}",
                f"{rms_m:.2f}",
                f"{limit_m:.2f}",
                f"{rms_m / limit_m:.2f}",
            ]
        )
    return rows


def noise():
    jobs = [(20, [0.125, 0.25, 0.5, 1, 2, 4]), *((snr_db, [1]) for snr_db in (3, 6, 10, 15, 25, 30, 40))]
    by_epoch, *by_snr = in_parallel(_against_bound, jobs)
    header = ["SNR, dB", "Epoch, s", "Fixes", "RMS error, m", "Bound, m", "Ratio"]
    show(header, [rows[0] for rows in by_snr])
    show(header, by_epoch)


def _street(seed, speed_m_s, floor_m):
    rng = np.random.default_rng(seed)
    scene = scenes.ring(10, seed=seed, reflector=scenes.walls(rng, "ABCDEF"), range_floor_m=floor_m)
    scene = scenes.with_mobile(scene, route=scenes.route((0, speed_m_s, rng.uniform(0, 360))))
    return under(scene, [Settings(tracking=t) for t in (Tracking(enabled=False), Tracking())])


def reflectors():
    rows = []
    for speed_m_s, floor_m in ((12, 5), (1.4, 5), (1.4, 50), (0, 50)):
        results = in_parallel(_street, [(seed, speed_m_s, floor_m) for seed in range(8)])
        for k, name in enumerate(("each epoch alone", "tracked")):
            errors_m, radii_m = errors_and_radii_m([fix for runs in results for fix in runs[k]])
            rows.append(
                [
                    f"{speed_m_s} m/s, floor {floor_m} m" * (k == 0),
                    name,
                    f"{len(errors_m)} of 80",
                    f"{np.median(errors_m):.1f}",
                    f"{np.median(radii_m):.1f}",
                    f"{np.mean(errors_m < radii_m):.0%}",
                ]
            )
    show(
        ["Mobile", "Solution", "Fixes", "Median error, m", "Median radius, m", "Within radius"],
        rows,
    )


def _random(seed):
    fault, scene = random_scene(seed)
    return fault, scoring.run(scene)


def coverage():
    results, rows = in_parallel(_random, [(seed,) for seed in range(2600, 2600 + SCENES)]), []
    for fault in (*FAULTS, None):
        fixes = [fix for name, run in results if fault in (name, None) for fix in run]
        errors_m, radii_m = errors_and_radii_m(fixes)
        shares = f"{len(errors_m) / len(fixes):.1%}", f"{np.mean(errors_m < radii_m):.1%}"
        rows.append(
            [
                fault or f"**All {SCENES} scenes**",
                *shares,
                f"{(errors_m / radii_m).max():.2f}",
                f"{np.median(errors_m):.2f}",
            ]
        )
    show(
        ["Fault", "Epochs with a fix", "Within radius", "Worst error / radius", "Median error, m"],
        rows,
    )


def _drive(seed):
    scene = scenes.biased_drive(seed)
    known, unknown = under(
        scene, [Settings(tracking=Tracking(start=Start(scene.mobile.lat, scene.mobile.lon))), Settings()]
    )
    errors_m, radii_m = errors_and_radii_m(known)
    return [
        seed,
        f"{len(errors_m)} of {len(known)}",
        f"{errors_m.max():.2f}",
        f"{radii_m[-1]:.2f}",
        f"{np.median(errors_and_radii_m(unknown)[0]):.0f}",
    ]


def start():
    header = ["Seed", "Fixes", "Worst error, m", "Last radius, m", "Median error without --start, m"]
    show(header, in_parallel(_drive, [(seed,) for seed in range(4)]))


if __name__ == "__main__":
    main([published, noise, reflectors, coverage, start])
