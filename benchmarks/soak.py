"""An hour of a simulated drive among houses, as fast as it goes. Writes a table in docs/performance.md.

The drive is one circle of a minute, played again and again. Each new lap looks like a loss of samples.
"""

import gc
import resource
import sys
import time
from multiprocessing import get_context

import numpy as np
from msgspec.structs import replace

from benchmarks.tables import show
from benchmarks.trips import blocks
from fmfix.files.scenario import on_ground, site_of, town
from fmfix.files.truth import distance_m
from fmfix.playback.replaying import fixes_of
from fusion.engine import Engine, Settings
from hardware.sim.route import Route
from receiver.block import Block
from testbed.scoring import true_time_s

LAP_S, LAPS, PARTS = 60, 60, 3
EARLIER_S = 8937  # as if it had run this long already: the count of IF samples passes 2³² half way
SCENE = replace(on_ground(town(moving=True), "houses"), seconds=LAP_S - 0.1)


def simulate():
    blocks(SCENE)


def laps(count):
    made = blocks(SCENE)
    for lap in range(count):
        for batch in made:
            yield [
                Block(
                    replace(
                        h,
                        index=h.index + round((EARLIER_S + lap * LAP_S) * h.rate_hz),
                        time_s=h.time_s + lap * LAP_S,
                        tuning=h.tuning + lap * 1000,
                    ),
                    block.samples,
                )
                for block in batch
                for h in [block.header]
            ]


def row(title, fixes, began_s):
    route = Route(SCENE.mobile)
    errors_m, radii_m = np.array(
        [
            (distance_m((lat, lon), route.place(true_time_s(SCENE, (at_s - EARLIER_S) % LAP_S))), radius_m)
            for at_s, lat, lon, radius_m in fixes
            if lat is not None
        ]
    ).T
    gc.collect()
    return [
        title,
        f"{len(errors_m)} of {len(fixes)}",
        f"{np.median(errors_m):.0f}",
        f"{np.mean(errors_m < radii_m):.0%}",
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f}",
        f"{sys.getallocatedblocks() / 1e3:.1f}",
        f"{time.process_time() - began_s:.0f}",
    ]


def rows(smooth):
    engine = Engine(site_of(SCENE), Settings(), smooth=smooth)
    found, part, began_s = [], [], time.process_time()
    fixes = fixes_of(engine, laps(LAPS))
    for count, fix in enumerate(engine.smoothed(fixes) if smooth else fixes, 1):
        part.append((fix.elapsed_s, fix.lat, fix.lon, fix.radius95_m))
        if not smooth and count % (LAPS * LAP_S // PARTS) == 0:
            found.append(row(f"Live, up to minute {count // 60}", part, began_s))
            part = []
    return found or [row("Smoothed, the whole hour", part, began_s)]


if __name__ == "__main__":
    with get_context("spawn").Pool(1, maxtasksperchild=1) as pool:  # a fresh process has a peak of its own
        pool.apply(simulate)
        results = [one for smooth in (False, True) for one in pool.apply(rows, [smooth])]
    header = ["Run", "Fixes", "Median error, m", "Within radius", "Peak memory, MB"]
    show([*header, "Objects, thousands", "CPU so far, s"], results)
