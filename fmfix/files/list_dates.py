"""The dates of a list's permits, which decide which of several holds."""

import re
from datetime import date, timedelta

from fmfix.files.table import Table

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def date_number(text: str, month_first: bool = False) -> int:
    """A date as a number that sorts, however a spreadsheet wrote it. Zero if it is no date."""
    if re.fullmatch(r"[3-6]\d{4}([.,]\d+)?", text):
        text = (date(1899, 12, 30) + timedelta(int(text[:5]))).isoformat()
    parts = [int(part) for part in re.findall(r"\d+", text)[:3]]
    if len(parts) >= 2 and (named := re.search("|".join(MONTHS), text.lower())):
        parts = [parts[0], MONTHS.index(named[0]) + 1, parts[1]]
    elif month_first and len(parts) == 3 and parts[0] <= 12:
        parts = [parts[1], parts[0], parts[2]]
    year, month, day = (parts if parts[0] > 31 else parts[::-1]) if len(parts) == 3 else (0, 0, 0)
    return 10_000 * year + 100 * month + day


def month_comes_first(table: Table) -> bool | None:
    """Whether dates such as 03/01/2021 begin with the month. None if no date of the table shows it."""
    for _, cells in table.rows:
        found = re.match(r"(\d\d?)([-/.])(\d\d?)\2\d\d", cells.get("issued", ""))
        if found and (found[2] == "." or max(int(found[1]), int(found[3])) > 12):
            return int(found[3]) > 12
    return None
