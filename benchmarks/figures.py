"""Draws the figures of docs/method.md, from a simulated drive among houses."""

import numpy as np

from benchmarks.tables import DOCS
from fmfix.files.scenario import site_of
from fmfix.playback.replaying import fixes_of
from fmfix.readout import plots
from fusion.engine import Engine, Settings
from testbed.outings import outing
from testbed.scenes import ring, route, with_mobile
from testbed.scoring import batches_of, epochs_of, scored

FOLDER = DOCS / "figures"


def phase():
    figure, axes = plots.figure(6, 3)
    plots.draw_phase(axes, epochs_of(ring(1))[0].measurements[0])
    plots.save(figure, FOLDER / "phase.png")


def drive():
    scene = with_mobile(
        outing(2, "houses", "drive", masts=6, tunings=1, seconds=12), route=route((0, 15, 40))
    )
    site, profiles = site_of(scene), []
    engine = Engine(site, Settings(), [lambda result: profiles.append(result.delay_spectra())])
    fixes = [scored(scene, fix) for fix in fixes_of(engine, batches_of(scene, site, Settings()))]

    figure, axes = plots.figure(6, 3)
    for seconds, colour in ((1, plots.ORANGE), (12, plots.BLUE)):
        profile = profiles[seconds - 1][0]
        levels_db = 10 * np.log10(profile.power / profile.power.max())
        axes.plot(
            profile.delays_m - profile.first_path_m, levels_db, color=colour, label=f"after {seconds} s"
        )
    axes.axvline(0, color="black", linewidth=0.8, linestyle="--", label="first path, as found")
    axes.set(xlabel="extra path, m", ylabel="dB", xlim=(-600, 1200))
    axes.legend()
    plots.save(figure, FOLDER / "first_path.png")

    figure, axes = plots.figure(6, 3)
    times_s, errors_m, radii_m = np.array([(f.elapsed_s, f.error_m, f.radius95_m) for f in fixes], float).T
    axes.plot(times_s, radii_m, color=plots.BLUE, label="95 % radius")
    axes.plot(times_s, errors_m, "o", color=plots.ORANGE, label="error")
    axes.set(xlabel="time, s", ylabel="m", ylim=(0, None))
    axes.legend()
    plots.save(figure, FOLDER / "radius.png")


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    phase()
    drive()
