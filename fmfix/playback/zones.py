"""Choose between the readings of two recordings' times, where it is not sure which zone they are in."""

import logging
from itertools import product

from hardware.captures.recording import Recording
from hardware.captures.times import FURTHEST_ZONE_S, ZONE_STEP_S
from hardware.errors import option

log = logging.getLogger(__name__)


def _shifts_s(recording: Recording) -> list[float]:
    return [0.0, recording.doubt.other_s] if recording.doubt and recording.doubt.other_s else [0.0]


def _say(recording: Recording, shift_s: float, matched: str) -> None:
    if (doubt := recording.doubt) is None or not (shift_s or doubt.other_s):
        return
    reading = "local time" if doubt.local != bool(shift_s) else "UTC"
    if shift_s not in (0, doubt.other_s):
        reading = f"another zone's, by moving it {shift_s / 3600:+g} h"
    how = (
        f"which matches {matched}"
        if matched
        else f"which is assumed; if that is wrong, give {option('start-time')}"
    )
    log.info("%s: its time was read as %s, %s", recording.path, reading, how)


def comparable_times(
    reference: Recording, mobile: Recording, search_s: float, logged_s: tuple[float, float] | None = None
) -> tuple[Recording, Recording]:
    """The two, with the times that give them a common moment. `logged_s` is the span of a GPS log."""
    if (ours_s := reference.start_s) is None or (theirs_s := mobile.start_s) is None:
        _say(reference, 0.0, "")
        return reference, mobile

    def overlap(shifts_s: tuple[float, float]) -> bool:
        return (
            -mobile.seconds - search_s
            < theirs_s + shifts_s[1] - ours_s - shifts_s[0]
            < reference.seconds + search_s
        )

    def logged(shifts_s: tuple[float, float]) -> bool:
        return logged_s is not None and logged_s[0] - reference.seconds < ours_s + shifts_s[0] < logged_s[1]

    readings = list(filter(overlap, product(_shifts_s(reference), _shifts_s(mobile))))
    zones_s = ZONE_STEP_S * round((theirs_s - ours_s) / ZONE_STEP_S)
    if not readings and abs(zones_s) <= FURTHEST_ZONE_S and (reference.doubt or mobile.doubt):
        # It was recorded in a zone that is not this computer's.
        readings = list(filter(overlap, [(0.0, -zones_s) if mobile.doubt else (zones_s, 0.0)]))
    if not readings:
        log.warning(
            "%s: stamped %+.0f s from the reference, which leaves no common moment; trying as if"
            " both began together",
            mobile.path,
            theirs_s - ours_s,
        )
        _say(reference, 0.0, "")
        return reference, mobile.later(None)
    best = min(
        readings, key=lambda s: (not logged(s), abs(round((theirs_s + s[1] - ours_s - s[0]) / ZONE_STEP_S)))
    )
    matched = "the other recording" if len(readings) == 1 else "the GPS log" if logged(best) else ""
    _say(reference, best[0], matched)
    _say(mobile, best[1], matched)
    return reference.later(best[0]), mobile.later(best[1])
