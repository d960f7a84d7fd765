"""From a band, and perhaps a scan of it, to the site that `plan` writes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fmfix.planner import choice, proposal, reception
from fmfix.planner.band import Band
from fmfix.planner.comparison import Comparison
from fmfix.planner.outlook import Outlook
from fmfix.planner.reception import Candidate
from fusion.site import Geometry, Place, Site
from receiver.schedule import plan_schedule

LEAST_MASTS = 4
# The expected error is a rough fit. A plan that leans on measured levels has fewer masts in reserve, and in
# simulated drives its small gains did not show. So it must promise this much before it replaces the list's.
PLAIN_GAIN = 1.3


class NoPlan(Exception):
    """The message says why, and what to try."""


@dataclass(frozen=True, slots=True)
class Wishes:
    radius_m: float
    stations: int | None
    use: str
    rate_hz: float
    height_m: float | None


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
            self, band=band, chosen=[reception.candidate(band, c.number, c.record) for c in self.chosen]
        )

    @property
    def error_m(self) -> float:
        """One figure for standing and driving."""
        errors_m = Outlook(self.chosen, self.band).errors_m(range(len(self.chosen)), self.centres_hz)
        return float(np.sqrt(errors_m.mean(axis=1).prod()))


def nothing_in_range(near: tuple[float, float], summary: str) -> str:
    return (
        f"nothing is in range of {near[0]:g},{near[1]:g}: {summary};"
        " check --near (south and west are negative),"
        " or use a list of that region"
    )


def _plan(band: Band, scan: Comparison | None, by_ear: bool, wishes: Wishes, summary: str) -> SitePlan:
    found, left_out = reception.candidates(band, scan, by_ear)
    summary += (
        "".join(f", {count} {cause}" for cause, count in left_out.most_common()) + f", and {len(found)} fit"
    )
    reference = Place(
        *band.near, proposal.ground_height_m(found) if wishes.height_m is None else wishes.height_m
    )
    where, fault = f"{band.near[0]:g},{band.near[1]:g}", nothing_in_range(band.near, summary)
    # Translators and low-power stations are listed less surely, so they only fill in.
    for pool in filter(None, ([c for c in found if c.record.service == "FM"], found)):
        chosen = choice.choose(pool, wishes.stations, band, wishes.rate_hz, wishes.use)
        site = proposal.site_of(chosen, reference)
        if lack := _lack(site, wishes.stations):
            fault = (
                f"only {lack} needed are in range of {where}: {summary}; try a smaller --radius-km, or --scan"
            )
            continue
        refusals = proposal.refusals(site, wishes.radius_m)
        if (covered := refusals.count("") / len(refusals)) >= 0.5:
            centres_hz = plan_schedule(site.stations_hz, wishes.rate_hz).centres_hz
            return SitePlan(site, chosen, band, centres_hz, covered, summary)
        fault = (
            f"these towers cannot give a position around {where}:"
            f" {max(filter(None, refusals), key=refusals.count)}"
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
