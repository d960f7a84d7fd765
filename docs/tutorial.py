# %% [markdown]
# # fmfix in a notebook
#
# This script goes from a simulated drive to a plot of its errors, and then to a solver of your own. Run it
# with `python tutorial.py`, or cell by cell in an editor that knows `# %%`. It needs pandas and matplotlib.
# All of its signals are simulated.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from pymap3d import geodetic2enu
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


own = rows.groupby("elapsed_s").apply(solve, include_groups=False)

# %% [markdown]
# With `track=False`, fmfix too solves each epoch by itself. Your solver should land within its radius.

# %%
alone = pd.DataFrame(fmfix.replay(site, reference, mobile, track=False)).dropna(subset="lat")
home = site.reference
east_m, north_m, _ = geodetic2enu(alone.lat, alone.lon, alone.height_m, home.lat, home.lon, home.height_m)
nearest = own.reindex(np.ceil(alone.elapsed_s), method="nearest")
alone["apart_m"] = np.hypot(nearest.east_m.to_numpy() - east_m, nearest.north_m.to_numpy() - north_m)
alone[["elapsed_s", "apart_m", "radius95_m"]].to_csv("comparison.csv", index=False)
print(alone[["elapsed_s", "apart_m", "radius95_m"]].round(1).to_string(index=False))
