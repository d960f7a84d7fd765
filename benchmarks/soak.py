"""An hour of a simulated drive among houses, as fast as it goes. Writes a table in docs/performance.md."""

import resource
from dataclasses import replace as changed
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from benchmarks.tables import publish
from fmfix.files.scenario import on_ground, site_of, town
from fmfix.files.truth import distance_m
from fmfix.playback.replaying import fixes_of
from fmfix.simulator.pair import capture_of
from fmfix.simulator.scoring import true_time_s
from fusion.engine import Engine, Settings
from hardware.sim.route import Route
from receiver.bandpass import Bandpass
from receiver.merging import merged_batches

SECONDS, PARTS = 3600, 6
EARLIER_S = 8937  # as if it had run this long already: the count of IF samples passes 2³² half way


def counted_on(source):
    chunks = source.chunks()
    source.chunks = lambda: (
        changed(chunk, index=chunk.index + round(EARLIER_S * source.rate_hz)) for chunk in chunks
    )
    return source


def rows():
    scene, settings = replace(on_ground(town(moving=True), "houses"), seconds=SECONDS), Settings()
    site, route, results = site_of(scene), Route(scene.mobile), []
    sources = (counted_on(capture_of(scene, role)) for role in ("reference", "mobile"))
    for epochs, fix in enumerate(
        fixes_of(
            Engine(site, settings),
            merged_batches(site.stations_hz, *sources, Bandpass(), settings.timing.search_s),
        ),
        1,
    ):
        if fix.status == "ok":
            results.append(
                (
                    distance_m(
                        (fix.lat, fix.lon), route.place(true_time_s(scene, fix.elapsed_s - EARLIER_S))
                    ),
                    fix.radius95_m,
                )
            )
        if epochs % (SECONDS // PARTS) == 0:
            errors_m, radii_m = np.array(results).T
            memory_mb = int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 2**20
            yield [
                epochs // 60,
                len(results),
                f"{np.median(errors_m):.0f}",
                f"{errors_m.max():.0f}",
                f"{np.mean(errors_m < radii_m):.0%}",
                f"{memory_mb:.0f}",
            ]
            results.clear()


if __name__ == "__main__":
    publish(
        "performance.md",
        "soak",
        ["Up to minute", "Fixes of 600", "Median error, m", "Worst, m", "Within radius", "Memory, MB"],
        list(rows()),
    )
