"""How far a run's fixes lay from the truth: the table for a paper."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fusion.fix import Fix
from fusion.spoofing.trail import apart_m


@dataclass(frozen=True, slots=True, kw_only=True)
class Summary:
    """The errors are None where no fix has a truth."""

    epochs: int
    fixes: int
    scored: int  # the fixes that have a truth, of which the rest speaks
    median_m: float | None = None
    rms_m: float | None = None
    p95_m: float | None = None
    worst_m: float | None = None
    mean_east_m: float | None = None  # of the fix from the truth
    mean_north_m: float | None = None
    within_radius: float | None = None  # a share, which should be about 0.95. None without radii


class Tally:
    """Keeps only the numbers, since a day's fixes would not fit in memory."""

    def __init__(self) -> None:
        self._epochs = self._fixes = 0
        self._rows: list[tuple[float, float, float, float]] = []

    def add(self, fix: Fix) -> None:
        self._epochs += 1
        if fix.lat is None or fix.lon is None:
            return
        self._fixes += 1
        if fix.error_m is not None and fix.true_lat is not None and fix.true_lon is not None:
            east_m, north_m = apart_m((fix.true_lat, fix.true_lon), (fix.lat, fix.lon))
            self._rows.append(
                (fix.error_m, np.nan if fix.radius95_m is None else fix.radius95_m, east_m, north_m)
            )

    def summary(self) -> Summary:
        if not self._rows:
            return Summary(epochs=self._epochs, fixes=self._fixes, scored=0)
        errors_m, radii_m, east_m, north_m = np.array(self._rows).T
        return Summary(
            epochs=self._epochs,
            fixes=self._fixes,
            scored=len(errors_m),
            median_m=float(np.median(errors_m)),
            rms_m=float(np.sqrt(np.mean(errors_m**2))),
            p95_m=float(np.quantile(errors_m, 0.95)),
            worst_m=float(errors_m.max()),
            mean_east_m=float(east_m.mean()),
            mean_north_m=float(north_m.mean()),
            within_radius=None if np.isnan(radii_m).all() else float(np.mean(errors_m <= radii_m)),
        )


def summary_of(fixes: Iterable[Fix]) -> Summary:
    tally = Tally()
    for fix in fixes:
        tally.add(fix)
    return tally.summary()


def figures_of(summary: Summary) -> dict[str, str]:
    figures = {"Epochs with a fix": f"{summary.fixes} of {summary.epochs}"}
    if summary.median_m is None or summary.within_radius is None:
        return figures
    # The median gets two figures, and the others as many decimals as it has.
    digits = 0 if summary.median_m >= 10 else 1 if summary.median_m >= 1 else 2
    return figures | {
        "Median error": f"{summary.median_m:.{digits}f} m",
        "RMS error": f"{summary.rms_m:.{digits}f} m",
        "95th percentile": f"{summary.p95_m:.{digits}f} m",
        "Worst error": f"{summary.worst_m:.{digits}f} m",
        "Mean error east": f"{summary.mean_east_m:+z.{digits}f} m",
        "Mean error north": f"{summary.mean_north_m:+z.{digits}f} m",
        "Within their radius": f"{summary.within_radius:.0%} of {summary.scored}",
    }
