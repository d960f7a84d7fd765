"""fmfix doctor: each check on a line, and each failure with its remedy."""

import math
import sys
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from statistics import median

import numpy as np

from fmfix.car.asking import site_or_invitation
from fmfix.cli.groups.processes import add_seconds
from fmfix.cli.groups.source import add_source, is_dongle, open_scanner, open_source
from fmfix.planner.error_budget import site_verdict
from fmfix.planner.scan import Hearing, visits_of
from fmfix.readout.safe import printable
from fusion.site import Site, Station
from hardware.captures.recording import Recording
from hardware.errors import InputError
from hardware.source import DEFAULT_RATE_HZ, Tuner
from hardware.tuners import usb
from hardware.tuners.dongle import Dongle
from hardware.tuners.usb import load
from receiver.block import OVERLOADED
from receiver.gain import FIRST_DB
from receiver.hopping import Hopper
from receiver.rds import same_programme
from receiver.schedule import Schedule
from receiver.spectrum import clipped_share, converter_load

Finding = tuple[str, str, str]  # "ok", "note" or "FAIL"; the subject; what was found
LOSS_REMEDY = "use a USB port without a hub, close other programs, or give --rate 2.048M here and to serve"
UNSTEADY_CHIPS = ("FC0012", "FC2580")
WORST_PPM = 150.0
FAULTS = {
    "too weak": "too weak; a higher antenna may bring it in",
    "overload": "overloaded; lower --gain, or fit an attenuator",
    "a rival": "a rival on its frequency is too strong",
    "a neighbour": "a neighbour is too strong",
}


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "site",
        type=Path,
        nargs="?",
        metavar="SITE",
        help="a site file or an invitation, whose stations are checked too",
    )
    add_seconds(parser, "how long to count lost samples (default 3)", 3.0)
    parser.add_argument(
        "--identify",
        action="store_true",
        help="show the level for --seconds, to tell which dongle this is by touching its antenna",
    )
    add_source(parser)


def _kernel(detaches: bool) -> Finding:
    """`detaches`: the library takes a dongle from the kernel's TV driver by itself."""
    loaded, barred = usb.kernel_driver_loaded(), usb.kernel_driver_barred()
    if barred:
        state = f"barred, but still loaded; run: sudo rmmod {usb.MODULE}" if loaded else "barred for good"
        return "note" if loaded else "ok", "driver", f"the kernel's TV driver is {state}"
    return (
        "FAIL" if loaded and not detaches else "note",
        "driver",
        f"the kernel's TV driver {'takes' if loaded else 'may take'} the dongle at each replug; run:"
        f" {usb.KERNEL_CURE}",
    )


def _usb(args: Namespace) -> Iterator[Finding]:
    library = load()
    yield "ok", "library", f"{library.name}, {library.file}"
    if sys.platform == "linux":
        yield _kernel(detaches=not library.is_fork)
    found = usb.plugged(library)
    yield "ok", "dongles", usb.listing(found)
    serials = [dongle.serial for dongle in found if dongle.serial is not None]
    if len(set(serials)) < len(serials):
        yield (
            "note",
            "dongles",
            "two share a serial number; choose by index, or change one with rtl_eeprom -s."
            " --identify tells which is which",
        )
    with closing(Dongle(args.source.partition(":")[2], args.rate or DEFAULT_RATE_HZ, counter=True)) as tuner:
        yield "ok", "permissions", "the dongle opens"
        if tuner.chip in UNSTEADY_CHIPS:
            yield (
                "note",
                "tuner",
                f"{tuner.chip}, whose gain no library can hold fixed; prefer an R820T or R828D",
            )
        else:
            yield (
                "ok",
                "tuner",
                f"{tuner.chip}. If the other receiver has another tuner or library, run fmfix calibrate",
            )
        yield _counted_losses(tuner, args.seconds)


def _counted_losses(tuner: Tuner, seconds: float) -> Finding:
    """The chip's counter wraps at 256, so a gap's length is known only as a least value."""
    gaps = lost = count = 0
    last, until_s = None, time.perf_counter() + seconds
    while time.perf_counter() < until_s:
        if delivery := tuner.read(0.1):
            values = delivery.iq.ravel()
            if last is not None:
                missing = np.diff(values, prepend=last) - np.uint8(1)
                gaps += int(np.count_nonzero(missing)) + bool(delivery.skipped)
                lost += int(missing.sum()) // 2 + delivery.skipped
            last, count = values[-1], count + len(delivery.iq)
    if gaps or not count:
        return "FAIL", "samples", f"{count} came, and at least {lost} were lost in {gaps} gaps; {LOSS_REMEDY}"
    return "ok", "samples", f"none lost of {count}"


def _timed_losses(tuner: Tuner, seconds: float) -> Finding:
    hopper = Hopper(tuner, Schedule((100e6,)), gain_db=0.0)
    count = sum(len(chunk.iq) for chunk in hopper.chunks(seconds))
    if hopper.lost or not count:
        return (
            "FAIL",
            "samples",
            (
                f"{count} came, and about {hopper.lost} were lost; use a wired network, or run fmfix beside"
                " the dongle"
            ),
        )
    return "ok", "samples", f"{count} came on time"


def _station(station: Station, h: Hearing | None, crystal_ppm: float) -> Finding:
    """A city always has some weak stations, so they are only noted. A wrong entry can give a wrong fix."""
    if h is None:
        return "note", station.name, "outside what was received; correct --centre, or leave the station out"
    text = f"{station.frequency_hz / 1e6:g} MHz, {h.level_db:.0f} dB, {h.clipped:.2%} clipped"
    text += "" if h.gain_db is None else f" at gain {h.gain_db:g} dB"
    pi = h.identity.pi
    if (
        pi
        and station.pi
        and not h.fault
        and not same_programme(station.pi, pi, (station.place.lat, station.place.lon))
    ):
        return (
            "FAIL",
            station.name,
            f"{text}: its PI is {pi}, not {station.pi}, so this is another station; leave it out",
        )
    if h.fault:
        return "note", station.name, f"{text}: {FAULTS[h.fault]}"
    if abs(h.crystal_ppm - crystal_ppm) > WORST_PPM:
        return "FAIL", station.name, f"{text}: off frequency; check its frequency_mhz"
    return "ok", station.name, f"{text}, PI {pi}" if pi else text


def _stations(args: Namespace, site: Site) -> Iterator[Finding]:
    with open_scanner(args, args.source) as scanner:
        heard = scanner.named(scanner.listen(site.stations_hz), with_names=False)
    crystals_ppm = [h.crystal_ppm for h in heard.values() if not h.fault and abs(h.crystal_ppm) < WORST_PPM]
    crystal_ppm, usable_db = median(crystals_ppm or [0.0]), {}
    for station in site.stations:
        yield (finding := _station(station, heard.get(station.frequency_hz), crystal_ppm))
        if finding[0] == "ok":
            usable_db[station.frequency_hz] = heard[station.frequency_hz].level_db
    if crystals_ppm:
        yield "ok", "crystal", f"{crystal_ppm:+.0f} ppm"
    will_fix, verdict = site_verdict(site, usable_db)
    yield "ok" if will_fix else "FAIL", "verdict", verdict


def _identity(args: Namespace) -> Iterator[Finding]:
    if isinstance(source := open_source(args, args.source), Recording):
        yield "ok", "role", f"recorded by the {source.role}" if source.role else "the recording does not say"
        return
    yield "note", "identify", f"touch or unscrew one antenna; if the level follows, it is on {args.source}"
    with closing(source()) as tuner:
        hopper, due_s = Hopper(tuner, Schedule((98e6,)), FIRST_DB if args.gain is None else args.gain), 0.0
        for chunk in hopper.chunks(args.seconds):
            if chunk.settled and time.perf_counter() > due_s:
                level_db = 20 * math.log10(converter_load(chunk.iq)[1] + 0.1)
                due_s = time.perf_counter() + 0.3
                yield "ok", "level", f"{level_db:3.0f} dB {'#' * round(level_db)}"


def _findings(args: Namespace, site: Site | None) -> Iterator[Finding]:
    if is_dongle(args.source):
        yield from _usb(args)
    elif isinstance(source := open_source(args, args.source), Recording):
        yield (
            "ok",
            "recording",
            (
                f"{source.seconds:.1f} s at {source.rate_hz:.0f} S/s, {source.segments[-1].lost} samples"
                " marked lost"
            ),
        )
        if (clipped := max((clipped_share(visit.iq) for visit in visits_of(source)), default=0)) > OVERLOADED:
            yield (
                "note" if site else "FAIL",
                "level",
                f"{clipped:.1%} clipped: overloaded; record again with less gain",
            )
    else:
        with closing(source()) as tuner:
            yield _timed_losses(tuner, args.seconds)
    if site:
        yield from _stations(args, site)
    else:
        yield "note", "stations", "name a site file to check them too"


def run(args: Namespace) -> int:
    site, failed = site_or_invitation(args.site).site if args.site else None, False
    try:
        for verdict, subject, text in _identity(args) if args.identify else _findings(args, site):
            failed |= verdict == "FAIL"
            print(printable(f"{verdict:5} {subject:12} {text}"), flush=True)
    except InputError as error:
        print(printable(f"FAIL  {error}"))
        return 1
    return int(failed)
