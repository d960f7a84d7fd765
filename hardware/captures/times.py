"""Times as recorders write them. Many name no zone, or the wrong one."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime

ZONE_STEP_S, FURTHEST_ZONE_S = 900, 14 * 3600  # time zones lie a whole number of such steps from UTC


@dataclass(frozen=True, slots=True)
class Doubt:
    """A time that may be in UTC or in local time."""

    local: bool  # how it was read
    other_s: float  # add this for the other reading


def parse_time_s(text: str) -> float:
    """ISO 8601, and UTC unless it names a zone."""
    text, leaps = re.subn(r"(?<=\d\d:\d\d):60", ":59", text.strip().upper())
    moment = datetime.fromisoformat(text)
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() + leaps


def doubtful(moment: datetime, local: bool) -> tuple[float, Doubt]:
    """`local` says which reading is the likelier. Local time is taken to be this computer's."""
    utc_s = moment.replace(tzinfo=UTC).timestamp()
    try:
        local_s = moment.timestamp()
    except (OSError, OverflowError, ValueError):
        local_s = utc_s
    return (local_s, Doubt(True, utc_s - local_s)) if local else (utc_s, Doubt(False, local_s - utc_s))
