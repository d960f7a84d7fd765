"""From a band, and perhaps a scan of it, to the site that `plan` writes and what to expect of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fmfix.planner import candidates, choice
from fmfix.planner.band import USUAL_HAAT_M, Band
from fmfix.planner.candidates import Candidate
from fmfix.planner.comparison import Comparison
from fmfix.planner.error_budget import DRIVING, STANDING, ErrorBudget, errors_at_m, refusals
from fmfix.readout.safe import counted, printable
from fusion.site import Geometry, Place, Site, Station
from receiver.schedule import plan_schedule

UNEVEN = 2.0  # where the error differs by more across the area, one figure would mislead
POOR_M = 60.0  # three times what a well served city gives

LEAST_MASTS = 4
# The expected error is a rough fit. A plan that leans on measured levels has fewer masts in reserve, and in
# simulated drives its small gains did not show. So it must promise this much before it replaces the list's.
PLAIN_GAIN = 1.3


def ground_height_m(found: Sequence[Candidate]) -> float:
    """The average terrain around the nearest towers, where the list tells it."""
    records = [c.record for c in sorted(found, key=lambda c: math.hypot(*c.point_m))]
    heights_m = [r.height_m - (r.haat_m or USUAL_HAAT_M) for r in records if r.height_m is not None]
    return float(max(0, round(np.median(heights_m[:5])))) if heights_m else 0.0


def site_of(chosen: Sequence[Candidate], reference: Place) -> Site:
    names = [printable(c.record.name) for c in chosen]
    stations = []
    for name, r in zip(names, (c.record for c in chosen), strict=True):
        height_m = reference.height_m + (r.haat_m or USUAL_HAAT_M) if r.height_m is None else r.height_m
        name += f" {r.frequency_hz / 1e6:g}" if names.count(name) > 1 else ""
        stations.append(
            Station(
                name, r.frequency_hz, Place(r.lat, r.lon, round(height_m, 1)), pi=next(iter(r.pi_codes), None)
            )
        )
    return Site(reference, tuple(stations), reference.height_m)


def expectation(chosen: Sequence[Candidate], band: Band, centres_hz: Sequence[float], where: str) -> str:
    budget = ErrorBudget(chosen, band)
    everyone, tunings = range(len(budget.masts)), len(centres_hz)
    typical_m = budget.typical_m(everyone, centres_hz)
    figures = [
        f"{pace} {error_m:.0f} m (median), 95 % radius {radius95_m:.0f} m"
        for pace, (error_m, radius95_m) in zip(("standing", "driving"), typical_m, strict=True)
    ]
    text = (
        f"{len(everyone)} stations on {budget.masts.max() + 1} masts in {counted(tunings, 'tuning')}."
        f" Expected error among houses {where}: {'; '.join(figures)}."
    )
    best_m, worst_m = np.quantile(errors_at_m(chosen, band, centres_hz, band.points_m)[DRIVING], (0.1, 0.9))
    if worst_m > UNEVEN * best_m:
        text += f" A drive gives under {best_m:.0f} m in the best tenth of that area,"
        text += f" and over {worst_m:.0f} m in the worst."
    if typical_m[DRIVING][0] > POOR_M:
        text += " This place is poorly served: its masts are weak, few, on one side, or drowned by a giant."
    return text


def reasons(chosen: Sequence[Candidate], budget: ErrorBudget, centres_hz: Sequence[float]) -> list[str]:
    everyone = set(range(len(chosen)))

    def error_m(left_out: set[int]) -> float:
        return float(np.mean(budget.errors_m(sorted(everyone - left_out), centres_hz)[STANDING]))

    growth = [error_m({k}) / error_m(set()) for k in sorted(everyone)]
    return [
        f"{math.hypot(*c.point_m) / 1e3:.0f} km away, bearing"
        f" {math.degrees(math.atan2(*c.point_m)) % 360:.0f}, about {c.snr_db:.0f} dB in a car; without it"
        f" the standing error is {max(0.0, factor - 1):.0%} larger"
        + ("; in places a rival or a neighbour may drown it" if c.contested else "")
        for c, factor in zip(chosen, growth, strict=True)
    ]


class NoPlan(Exception):
    """The message says why, and what to try."""


@dataclass(frozen=True, slots=True)
class Wishes:
    stations: int | None
    use: str
    rate_hz: float
    height_m: float | None
    former: Site | None = None  # that is being updated


@dataclass(frozen=True, slots=True)
class SitePlan:
    site: Site
    chosen: Sequence[Candidate]
    band: Band
    centres_hz: Sequence[float]
    covered: float  # the share of the area in which the towers give a position
    summary: str  # what became of the list's records

    def in_band(self, band: Band) -> "SitePlan":
        return replace(
            self, band=band, chosen=[candidates.candidate(band, c.number, c.record) for c in self.chosen]
        )

    @property
    def error_m(self) -> float:
        """One figure for standing and driving."""
        errors_m = ErrorBudget(self.chosen, self.band).errors_m(range(len(self.chosen)), self.centres_hz)
        return float(np.sqrt(errors_m.mean(axis=1).prod()))


def nothing_in_range(near: tuple[float, float], summary: str) -> str:
    return (
        f"nothing is in range of {near[0]:g},{near[1]:g}: {summary};"
        " check --near (south and west are negative),"
        " or use a list of that region"
    )


def _plan(band: Band, scan: Comparison | None, by_ear: bool, wishes: Wishes, summary: str) -> SitePlan:
    found, left_out = candidates.candidates(band, scan, by_ear)
    summary += (
        "".join(f", {count} {cause}" for cause, count in left_out.most_common()) + f", and {len(found)} fit"
    )
    reference = Place(*band.near, ground_height_m(found) if wishes.height_m is None else wishes.height_m)
    where, fault = f"{band.near[0]:g},{band.near[1]:g}", nothing_in_range(band.near, summary)
    former_hz = wishes.former.stations_hz if wishes.former else ()
    for find in wishes.former.finds if wishes.former else ():
        found = [c for c in found if abs(c.record.frequency_hz - find.frequency_hz) >= 99e3]
    # Translators and low-power stations are listed less surely, so they only fill in.
    for pool in filter(
        None, ([c for c in found if c.record.service == "FM" or c.record.frequency_hz in former_hz], found)
    ):
        chosen = choice.choose(pool, wishes.stations, band, wishes.rate_hz, wishes.use, former_hz)
        site = site_of(chosen, reference)
        if lack := _lack(site, wishes.stations):
            fault = (
                f"only {lack} needed are in range of {where}: {summary}; try a smaller --radius-km, or --scan"
            )
            continue
        refused = refusals(site, band.points_m[::2])
        if (covered := refused.count("") / len(refused)) >= 0.5:
            centres_hz = plan_schedule(site.stations_hz, wishes.rate_hz).centres_hz
            return SitePlan(site, chosen, band, centres_hz, covered, summary)
        fault = (
            f"these towers cannot give a position around {where}:"
            f" {max(filter(None, refused), key=refused.count)}"
        )
    raise NoPlan(fault)


def _lack(site: Site, stations: int | None) -> str:
    masts, needed = len(Geometry(site).by_mast), min(LEAST_MASTS, stations or LEAST_MASTS)
    if masts < needed:
        return f"{masts} of the {needed} masts"
    return f"{len(site.stations)} of the {stations} stations" if len(site.stations) < (stations or 0) else ""


def plan_site(band: Band, scan: Comparison | None, wishes: Wishes, summary: str) -> SitePlan:
    """`summary` begins the sentence on the list's records."""
    if scan is None:
        return _plan(band, None, False, wishes, summary)
    measured = scan.applied_to(band)
    try:
        by_list = _plan(band, scan, False, wishes, summary).in_band(measured)
    except NoPlan:
        return _plan(measured, scan, True, wishes, summary)
    try:
        by_ear = _plan(measured, scan, True, wishes, summary)
    except NoPlan:
        return by_list
    return by_ear if PLAIN_GAIN * by_ear.error_m < by_list.error_m else by_list
