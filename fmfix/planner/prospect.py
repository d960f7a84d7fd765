"""Whether a site will give a fix, and how good a one, from the stations that one receiver hears."""

from collections.abc import Mapping

import numpy as np

from fmfix.files.station_list import Record
from fmfix.planner import proposal
from fmfix.planner.band import REFERENCE, Band, area_points_m
from fmfix.planner.outlook import Outlook
from fmfix.planner.reception import candidate
from fmfix.readout.safe import counted
from fusion.site import LEAST_MASTS, Geometry, Site
from hardware.source import DEFAULT_RATE_HZ
from receiver.schedule import plan_schedule

RADIUS_M = 5e3


def prospect(site: Site, levels_db: Mapping[float, float]) -> tuple[bool, str]:
    """`levels_db` has those of the usable stations. They are taken as the reference's, with a car's lower."""
    usable = tuple(station for station in site.stations if station.frequency_hz in levels_db)
    geometry = Geometry(site)
    masts = geometry.count_masts(np.array([geometry.rows[hz] for hz in levels_db], int))
    heard = f"{len(usable)} of {len(site.stations)} stations are usable, on {counted(masts, 'mast')}"
    if masts < LEAST_MASTS:
        return (
            False,
            f"no fix: {heard}, and {LEAST_MASTS} masts are needed; raise the antenna, or run plan --scan",
        )
    refusals = proposal.refusals(Site(site.reference, usable), RADIUS_M)
    if refusals.count("") < len(refusals) / 2:
        return False, f"no fix: {heard}, but {max(filter(None, refusals), key=refusals.count)}"

    records = [Record(s.name, s.frequency_hz, s.place.lat, s.place.lon) for s in usable]
    band = Band(records, (site.reference.lat, site.reference.lon), area_points_m(RADIUS_M))
    band = band.measured(
        np.array([levels_db[s.frequency_hz] for s in usable]) - band.median_db[REFERENCE, :, 0], shared=1.0
    )
    outlook = Outlook([candidate(band, k) for k in range(len(usable))], band)
    centres_hz = plan_schedule(site.stations_hz, DEFAULT_RATE_HZ).centres_hz
    (standing_m, _), (driving_m, _) = outlook.typical_m(range(len(usable)), centres_hz)
    text = (
        f"this site will give a fix: {heard}. Among houses nearby,"
        f" expect about {driving_m:.0f} m driving and {standing_m:.0f} m standing"
    )
    return True, f"{text}. Nothing will check it; add a mast" if masts == LEAST_MASTS else text
