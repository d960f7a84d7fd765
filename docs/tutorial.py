# %% [markdown]
# # fmfix in a notebook
#
# This script goes from a simulated drive to a plot of its errors, and then to a solver of your own beside
# fmfix's. Run it with `python tutorial.py`, or cell by cell in an editor that knows `# %%`. It needs pandas
# and matplotlib. All of its signals are simulated.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from pymap3d import enu2geodetic
from scipy.optimize import least_squares

import fmfix

site, reference, mobile, truth = fmfix.simulate(seconds=8, ground="houses", drive=True, seed=1)

# %% [markdown]
# The two captures hold arrays of samples. `replay` gives a fix for each second. With `smooth=True`, the
# first fixes have the benefit of the later ones too.

# %%
live = pd.DataFrame(fmfix.replay(site, reference, mobile, truth=truth))
smoothed = pd.DataFrame(fmfix.replay(site, reference, mobile, truth=truth, smooth=True))
for name, fixes, colour in (("live", live, "C0"), ("smoothed", smoothed, "C1")):
    plt.plot(fixes.elapsed_s, fixes.error_m, "o-", color=colour, label=f"{name}: error")
    plt.plot(fixes.elapsed_s, fixes.radius95_m, "--", color=colour, label=f"{name}: 95 % radius")
plt.gca().set(xlabel="elapsed, s", ylabel="m", title="A simulated drive among houses", ylim=(0, None))
plt.legend()
plt.savefig("errors.png")

# %% [markdown]
# The observables are what each station gave in each epoch, before the filter. They are also what
# `fmfix replay --observables FILE.csv` writes. A range difference is the tower's distance from the mobile,
# less its distance from the reference, plus an offset between the two clocks that all stations share.
# The reference is the origin of east, north and up.

# %%
pd.DataFrame(fmfix.observables(site, reference, mobile)).to_csv("observables.csv", index=False)
rows = pd.read_csv("observables.csv").dropna(subset="range_difference_m")


def solve(epoch):
    towers_m = epoch[["tower_east_m", "tower_north_m", "tower_up_m"]].to_numpy()
    ranges_m = epoch.range_difference_m - epoch.bias_m + np.linalg.norm(towers_m, axis=1)
    ranges_m -= ranges_m.mean()  # the offset may be many kilometres

    def misses(x):
        return (ranges_m - np.linalg.norm(towers_m - (x[0], x[1], 0), axis=1) - x[2]) / epoch.sigma_m

    return pd.Series(least_squares(misses, np.zeros(3), x_scale=1e3).x[:2], ["east_m", "north_m"])


own = rows.groupby(["time", "elapsed_s"]).apply(solve, include_groups=False).reset_index()
home = site.reference
own["lat"], own["lon"], _ = enu2geodetic(own.east_m, own.north_m, 0, home.lat, home.lon, home.height_m)

# %% [markdown]
# `summarize` scores any table with `time`, `lat` and `lon` as it scores fmfix's own fixes. Your solver takes
# each epoch by itself, so fmfix's track should beat it. One short drive is one draw, so try several seeds.

# %%
tracks = {"your solver": own, "fmfix": live, "fmfix, smoothed": smoothed}
summaries = pd.DataFrame([fmfix.summarize(track, truth) for track in tracks.values()], index=list(tracks))
table = summaries[["fixes", "median_m", "rms_m", "worst_m", "within_radius"]].round(2)
table.to_csv("comparison.csv", index_label="solver")
print(table.to_string())

plt.figure()
for name, track in tracks.items():
    errors_m = [fmfix.summarize([row], truth).worst_m for row in track.to_dict("records")]
    plt.plot(track.elapsed_s, errors_m, "o-", label=name)
plt.gca().set(xlabel="elapsed, s", ylabel="error, m", title="Your solver beside fmfix", ylim=(0, None))
plt.legend()
plt.savefig("comparison.png")
