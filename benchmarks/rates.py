"""What the coded reference's rate costs in accuracy. Writes its table in docs/reference.md."""

import numpy as np

from benchmarks.tables import publish
from benchmarks.trips import SEEDS, blocks, scores, trip
from fmfix.files.scenario import site_of
from fmfix.playback.replaying import fixes_of
from fusion.engine import Engine, Settings
from receiver import wire
from receiver.coding.frame import CodedVisit
from testbed.scoring import coded

RATES_KBPS = (None, 4000, 2000, 1000, 500)  # None: not coded
TRIPS = 12


def run(scene, kbps):
    """Its scores, and the kilobits a second that the reference took."""
    site, events = site_of(scene), blocks(scene)
    events = list(coded(events, site, kbps)) if kbps else events
    sent = [e for e in events if isinstance(e, CodedVisit) or e[0].header.role == "reference"]
    size = sum(len(frame) for event in sent for frame in wire.encode(event))
    return scores(scene, fixes_of(Engine(site, Settings()), (e for e in events))), 8e-3 * size / scene.seconds


def main():
    scenes, rows = [t.scene for t in map(trip, SEEDS) if t.pace == "drive"][:TRIPS], []
    for kbps in RATES_KBPS:
        runs, sent_kbps = zip(*(run(scene, kbps) for scene in scenes), strict=True)
        medians_m = [np.nanmedian(r[len(r) // 2 :, :2], axis=0) for r in runs]
        errors_m, radii_m = np.concatenate(runs)[:, :2].T
        fixed = np.isfinite(errors_m)
        rows.append(
            [
                f"{kbps:,}" if kbps else "Not coded",
                f"{np.mean(sent_kbps):,.0f}",
                f"{np.mean(sent_kbps) * 450 / 1e6:.2f}",
                *(f"{length_m:.0f}" for length_m in np.exp(np.log(medians_m).mean(axis=0))),
                f"{fixed.mean():.0%}",
                f"{np.mean((errors_m < radii_m)[fixed]):.0%}",
            ]
        )
    header = [
        "`--reference-kbps`",
        "Sent, kbit/s",
        "GB an hour",
        "Error, m",
        "Radius, m",
        "Fixed",
        "Within radius",
    ]
    publish("reference.md", "rates", header, rows)


if __name__ == "__main__":
    main()
