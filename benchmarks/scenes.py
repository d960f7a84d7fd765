"""Simulated scenes, and their fixes scored against the truth. The tests use them too."""

from dataclasses import replace as changed
from functools import lru_cache

import numpy as np
from msgspec.structs import replace

from fmfix.files.scenario import ORIGIN, on_ground, site_of, town
from fmfix.files.truth import distance_m
from fmfix.replaying import fixes_of, merged_batches
from fmfix.simulation import capture_of
from fusion.engine import Engine, Settings
from fusion.measure.correlator import Correlator
from hardware.sim.air import Air
from hardware.sim.route import Route, shifted
from hardware.sim.scenario import Listener, Reflector, Scenario, Transmitter, Waypoint
from receiver.bandpass import Bandpass
from receiver.schedule import DWELL_S

RING_KM = [(5, 12), (1, 52), (33, 72), (71, 48), (63, 6), (37, -6)]
RING_MHZ = [98.1, 98.5, 98.9, 99.3, 99.6, 99.9]


@lru_cache(maxsize=1)
def _reference_air(scenario):
    return Air(scenario, "reference")


def true_time_s(scenario, elapsed_s):
    lost = sum(count for at_s, count in scenario.reference.drops if at_s < elapsed_s)
    return _reference_air(scenario).true_time_s(elapsed_s * scenario.rate_hz + lost)


def velocity_error_m_s(scenario, fix):
    if fix.velocity_east_m_s is None:
        return np.nan
    true_m_s = Route(scenario.mobile).velocity_m_s(fix.elapsed_s + scenario.reference.start_s)
    return float(np.hypot(fix.velocity_east_m_s - true_m_s[0], fix.velocity_north_m_s - true_m_s[1]))


def scored(scenario, fix):
    if fix.status != "ok":
        return fix
    place = Route(scenario.mobile).place(true_time_s(scenario, fix.elapsed_s))
    return changed(fix, error_m=distance_m((fix.lat, fix.lon), place))


def batches_of(scenario, site, settings, dwell_s=DWELL_S):
    ours, theirs = scenario.reference, scenario.mobile
    later_s = theirs.start_s + theirs.clock_error_s - ours.start_s - ours.clock_error_s
    sources = (capture_of(scenario, role, dwell_s) for role in ("reference", "mobile"))
    return merged_batches(site.stations_hz, *sources, Bandpass(), settings.timing, later_s)


def epochs_of(scenario):
    correlator = Correlator(site_of(scenario).stations_hz, Settings().timing)
    batches = batches_of(scenario, site_of(scenario), Settings())
    return [epoch for batch in batches for epoch in correlator.feed(batch)] + correlator.finish()


def run(scenario, settings=None, site=None):
    site, settings = site or site_of(scenario), settings or Settings()
    return [
        scored(scenario, fix)
        for fix in fixes_of(Engine(site, settings), batches_of(scenario, site, settings))
    ]


def tower(name, mhz, east_km, north_km, **more):
    lat, lon = shifted(*ORIGIN, 1e3 * float(east_km), 1e3 * float(north_km))
    return Transmitter(name=name, frequency_mhz=float(mhz), lat=lat, lon=lon, **more)


def at_km(listener, east_km, north_km):
    lat, lon = shifted(*ORIGIN, 1e3 * float(east_km), 1e3 * float(north_km))
    return replace(listener, lat=lat, lon=lon)


def ring(seconds=3.0, **more):
    """Six towers, A to F, in one tuning."""
    towers = tuple(tower(n, mhz, *km) for n, mhz, km in zip("ABCDEF", RING_MHZ, RING_KM, strict=True))
    return replace(town(moving=False), station=towers, seconds=seconds, **more)


def with_station(scenario, number, **changes):
    stations = list(scenario.station)
    stations[number] = replace(stations[number], **changes)
    return replace(scenario, station=tuple(stations))


def with_mobile(scenario, **changes):
    return replace(scenario, mobile=replace(scenario.mobile, **changes))


def route(*points):
    return tuple(Waypoint(at_s=float(t), speed_m_s=float(v), heading_deg=float(h)) for t, v, h in points)


def walls(rng, names, amplitude=0.4):
    """One reflector for each station, 100 to 400 m from the mobile."""
    places = rng.uniform(100, 400, len(names)) * np.exp(2j * np.pi * rng.uniform(size=len(names)))
    return tuple(
        Reflector(
            east_m=float(p.real),
            north_m=float(p.imag),
            amplitude=rng.uniform(0.5, 1) * amplitude,
            stations=(name,),
        )
        for p, name in zip(places, names, strict=True)
    )


FAULTS = (
    "mobile loses samples", "reference loses samples", "dead air", "off the air", "spur", "strong neighbour",
    "shared frequency", "shared mast", "towers in a line", "outside the towers", "three sites",
    "misplaced tower", "reflectors",
)  # fmt: skip


def _dongle(rng, place_km, **more):
    plain = rng.uniform() < 0.5
    listener = Listener(
        lat=0,
        lon=0,
        crystal_ppm=rng.uniform(-1, 1) * (50 if plain else 2),
        drift_ppm_s=rng.uniform(-1, 1) * (0.02 if plain else 0.002),
        **more,
    )
    return at_km(listener, place_km.real, place_km.imag)


def _motion(rng):
    heading, speed = rng.uniform(0, 360), rng.uniform(8, 30)
    return [
        (),
        route((0, 1.4, heading), (2, 1.2, heading + 40), (4, 1.5, heading - 50)),
        route((0, speed, heading)),
        route(
            (0, speed, heading),
            (1, speed, heading),
            (3, speed - 7, heading + rng.uniform(-30, 30)),
            (5, speed - 4, heading),
        ),
    ][rng.integers(4)]


def random_scene(seed):
    """The fault's name and the scene: its geometry, levels, clocks and motion all drawn from the seed."""
    rng, fault = np.random.default_rng(seed), FAULTS[seed % len(FAULTS)]
    count = 3 if fault == "three sites" else int(rng.integers(5 if fault == "misplaced tower" else 4, 8))
    towers_km = rng.uniform(15, 45, count) * np.exp(
        2j * np.pi * (np.arange(count) + rng.uniform(0, 0.7, count)) / count
    )
    places_km = rng.uniform(1, 12, 2) * np.exp(2j * np.pi * rng.uniform(size=2))
    if fault == "towers in a line":
        towers_km = np.linspace(-40, 40, count) + 1j * rng.normal(0, rng.choice([0.05, 2]), count)
    elif fault == "outside the towers":
        places_km[1] *= rng.uniform(50, 90) / abs(places_km[1])
    elif fault == "shared mast":
        towers_km[1] = towers_km[0]
    channels = rng.permutation(5 if count < 6 and rng.uniform() < 0.5 else 9)[:count]
    level_db = rng.uniform(12, 34)
    towers = [
        tower(
            f"S{k}",
            round(98.1 + 0.4 * channel, 1),
            km.real,
            km.imag,
            snr_db=level_db + rng.uniform(-5, 5),
            programme=str(rng.choice(["music", "talk"])),
        )
        for k, (channel, km) in enumerate(zip(channels, towers_km, strict=True))
    ]
    mobile = _dongle(
        rng,
        places_km[1],
        start_s=rng.uniform(0, 0.3),
        clock_error_s=rng.uniform(-0.04, 0.04),
        route=_motion(rng),
    )
    scene = Scenario(
        seconds=5, seed=seed, reference=_dongle(rng, places_km[0]), mobile=mobile, station=tuple(towers)
    )
    return fault, _with_fault(scene, fault, rng)


def _with_fault(scene, fault, rng):
    first, when_s = scene.station[0], rng.uniform(0.5, 3.5)
    drops = ((when_s, int(10 ** rng.uniform(1, 5))),)
    stranger = tower(
        "stranger",
        first.frequency_mhz,
        *rng.uniform(-60, 60, 2),
        listed=False,
        snr_db=first.snr_db + rng.uniform(-15, 5),
    )
    if fault == "strong neighbour":
        stranger = replace(
            stranger, frequency_mhz=first.frequency_mhz + 0.2, snr_db=first.snr_db + rng.uniform(15, 30)
        )
    if fault in ("strong neighbour", "shared frequency"):
        return replace(scene, station=(*scene.station, stranger))
    if fault == "spur":
        spurs = ((first.frequency_mhz + rng.uniform(-0.08, 0.08), first.snr_db + rng.uniform(-10, 5)),)
        return replace(with_mobile(scene, spurs=spurs), reference=replace(scene.reference, spurs=spurs))
    if fault == "reflectors":
        return replace(scene, reflector=walls(rng, [t.name for t in scene.station]), range_floor_m=50.0)
    off_m = rng.uniform(500, 5000) * np.exp(2j * np.pi * rng.uniform())
    return {
        "mobile loses samples": with_mobile(scene, drops=drops),
        "reference loses samples": replace(scene, reference=replace(scene.reference, drops=drops)),
        "dead air": with_station(scene, 0, programme="silence"),
        "off the air": with_station(scene, 0, off_s=(when_s, 100.0)),
        "misplaced tower": with_station(scene, 0, listed_off_m=(float(off_m.real), float(off_m.imag))),
    }.get(fault, scene)


def biased_drive(seed, seconds=60):
    """A town drive with turns and a stop, in one tuning, with every delay up to 100 m off."""
    rng = np.random.default_rng(seed)
    turns = route(
        (0, 8, 0),
        (4, 15, 0),
        (9, 8, 90),
        (18, 20, 90),
        (25, 0, 90),
        (28, 0, 90),
        (33, 10, 0),
        (42, 22, -20),
        (50, 9, -150),
        (60, 14, -270),
    )
    scene = with_mobile(ring(seconds, seed=seed, range_floor_m=60), route=turns)
    return replace(
        scene, station=tuple(replace(t, delay_bias_m=rng.uniform(-100, 100)) for t in scene.station)
    )


OUTING_GROUNDS = ("open", "houses", "town", "hills")
OUTING_PACES = ("drive", "drive", "drive", "walk", "stand")


def _way(rng, pace):
    """A drive has a turn, and one in three comes to a stop."""
    heading, turn = rng.uniform(0, 360), rng.uniform(-100, 100)
    if pace != "drive":
        return (
            route((0, 1.4, heading), (9, 1.3, heading), (11, 1.5, heading + turn)) if pace == "walk" else ()
        )
    speed, turn_s = rng.uniform(7, 28), rng.uniform(3, 9)
    last = 0 if rng.uniform() < 1 / 3 else rng.uniform(7, 25)
    corner = (turn_s + 4, min(speed, 9), heading + turn)
    return route((0, speed, heading), (turn_s, speed, heading), corner, (turn_s + 8, last, heading + turn))


def channels_mhz(rng, count, tunings):
    """Frequencies that fill this many tunings evenly."""
    centres = rng.permutation(np.arange(89.0, 107.0, 2.4))[:tunings]
    offsets = [rng.permutation([-0.9, -0.6, -0.3, 0.3, 0.6, 0.9]) for _ in centres]
    return [round(centres[k % tunings] + offsets[k % tunings][k // tunings], 1) for k in range(count)]


def outing(seed, ground, pace, per_mast=1, masts=None, tunings=None, seconds=20):
    """Geometry, levels, tunings, crystals and way, all drawn from the seed. The reference is on a roof."""
    rng = np.random.default_rng([seed, 1])
    masts = masts or int(rng.integers(4, 8))
    count = masts * per_mast
    tunings = max(tunings or int(rng.integers(1, 4)), -(-count // 6))
    towers_km = rng.uniform(15, 45, masts) * np.exp(
        2j * np.pi * (np.arange(masts) + rng.uniform(0, 0.7, masts)) / masts
    )
    listed_off_m, levels_db = rng.normal(0, 12, (masts, 2)).tolist(), rng.uniform(20, 36, masts)
    towers = tuple(
        tower(
            f"S{k}",
            mhz,
            towers_km[mast].real,
            towers_km[mast].imag,
            snr_db=float(levels_db[mast] - rng.uniform(0, 4)),
            programme="talk" if rng.uniform() < 0.25 else "music",
            listed_off_m=tuple(listed_off_m[mast]),
        )
        for k, (mhz, mast) in enumerate(
            zip(channels_mhz(rng, count, tunings), rng.permutation(count) % masts, strict=True)
        )
    )
    home_km, start_km = rng.uniform(1, 10, 2) * np.exp(2j * np.pi * rng.uniform(size=2))
    mobile = _dongle(
        rng,
        start_km,
        start_s=rng.uniform(0, 0.1),
        clock_error_s=rng.uniform(-0.02, 0.02),
        filter_tilt_ns=rng.uniform(-40, 40),
        drops=((rng.uniform(3, 15), int(10 ** rng.uniform(0, 4))),) * (rng.uniform() < 0.25),
        route=_way(rng, pace),
    )
    return on_ground(
        Scenario(seconds=seconds, seed=seed, reference=_dongle(rng, home_km), mobile=mobile, station=towers),
        ground,
    )


def random_outing(seed):
    ground, pace = OUTING_GROUNDS[seed % 4], OUTING_PACES[seed // 4 % 5]
    return ground, pace, outing(seed, ground, pace)


def city_list(seed, centre, count=60, masts=6):
    """A made-up station list as CSV."""
    rng = np.random.default_rng(seed)
    places_m = rng.uniform(12e3, 30e3, masts) * np.exp(
        2j * np.pi * (np.arange(masts) + rng.uniform(0, 0.6, masts)) / masts
    )
    places = [shifted(*centre, place_m.real, place_m.imag) for place_m in places_m]
    channels_mhz = np.sort(rng.permutation(np.arange(87.7, 107.9, 0.3))[:count])
    rows = (
        f"C{k},{mhz:.1f},{places[mast][0]:.6f},{places[mast][1]:.6f},300,250,{rng.uniform(10, 50):.0f}\n"
        for k, (mhz, mast) in enumerate(zip(channels_mhz, rng.permutation(count) % masts, strict=True))
    )
    return "name,frequency_mhz,lat,lon,height_m,haat_m,erp_kw\n" + "".join(rows)
