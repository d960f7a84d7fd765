"""Whether a list's record is on the air, by the words that regulators use for that."""

import logging
import re
from collections import Counter
from pathlib import Path

from fmfix.files.table import Row, Table

log = logging.getLogger(__name__)

UNLICENSED = re.compile(
    r"app|cp|vac|rsv|use$|add$|del|off|inactive|plan|rezerw|propos|cancel|expir|silent|closed|unlic"
    r"|uchyl|cofni|wyga[sś]|revok|withdr|surrend|vago|vacant|libre|libero|frei|geplant|inactiv|inativ|caduc"
)
ON_AIR = re.compile(
    r"$|lic|on|act|ati|akt|att|op|in ?(use|op|betrieb|serv|eserc)|en ?(serv|op)"
    r"|vig|author|autor|grant|valid|yes|ok|live"
)
ON_AIR_BANNERS = ("OP", "TO", "O", "")  # ISED's: in operation, for good or for a time


def is_licensed(row: Row) -> bool:
    status, banner = row[1].get("status", ""), row[1].get("banner", "OP")
    return not UNLICENSED.match(status.lower()) and banner.upper() in ON_AIR_BANNERS


def warn_of_unknown(path: Path, table: Table) -> None:
    statuses = Counter(cells.get("status", "") for _, cells in table.rows)
    if unknown := [s for s in statuses if not (ON_AIR.match(s.lower()) or UNLICENSED.match(s.lower()))]:
        log.warning(
            "%s: the status codes %s are unknown, so their records are taken to be on the air; delete the"
            " vacant and planned ones, or use plan --scan",
            path,
            ", ".join(f"{status[:20]} ({statuses[status]})" for status in unknown[:5]),
        )
