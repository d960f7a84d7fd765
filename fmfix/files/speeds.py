"""A table of a car's speeds, as OBD loggers and phones' apps write it."""

import logging
import re
from collections.abc import Iterable
from datetime import datetime
from pathlib import Path

from fmfix.files.gps_log import COLUMNS, row_time_s
from fmfix.files.nmea_log import DAY_S, KNOT_M_S, on_day_of
from fmfix.files.table import Row, Table, by_names, read_table, squashed
from fmfix.files.text import read_text
from fusion.events import WheelSpeed
from fusion.fix import iso_time
from hardware.errors import InputError

log = logging.getLogger(__name__)

LIMIT_MB = 64
FASTEST_M_S = 140.0
LATEST_START_S = 600.0  # a table that begins later than this after the signals is of another drive
UNITS_M_S = {
    "kmh|kph|kmph|kmhr|kmperh(our)?": 1 / 3.6,
    "mph|milesperhour": 0.44704,
    "ms|mps|meterssecond": 1.0,
    "kn|kts?|knots": KNOT_M_S,
}
SPEED = re.compile(r"(?!.*(gps|engine|average|avg|max|fan|limit)).*(speed|vss|velocity)")
# A logger that also has a GPS gives that one's time too, which stands still when it is jammed.
TIMES = by_names(
    {
        "time": COLUMNS["time"].replace("gpstime", "devicetime"),
        "date": COLUMNS["date"],
        "seconds": "",
        "pid": "",
        "value": "",
        "units": "",
    }
)
NO_VALUE = ("", "-", "NO DATA")


def _columns(headings: list[str]) -> list[str | None]:
    return [
        column or ("speed" if SPEED.match(squashed(text)) else None)
        for column, text in zip(TIMES(headings), headings, strict=True)
    ]


def _unit_m_s(table: Table, text: str) -> float:
    for names, unit_m_s in UNITS_M_S.items():
        if re.search(f"({names})$", squashed(text)):
            return unit_m_s
    raise InputError(f"{table.path}: {text[:40]!r} names no unit; write speed_km_h, speed_mph or speed_m_s")


def _speed_m_s(table: Table, row: Row, column: str, unit_m_s: float) -> float:
    if not 0 <= (speed_m_s := table.number(row, column, "") * unit_m_s) <= FASTEST_M_S:
        table.fail(
            row, f"no car goes at {3.6 * speed_m_s:g} km/h; correct the speed, or the unit in its heading"
        )
    return speed_m_s


def _speeds(table: Table, start_s: float) -> dict[float, float]:
    rows = [row for row in table.rows if row[1].get("speed", row[1].get("value", "")) not in NO_VALUE]
    if "speed" in table.columns:
        unit_m_s = _unit_m_s(table, table.columns["speed"])
        return {row_time_s(table, row): _speed_m_s(table, row, "speed", unit_m_s) for row in rows}
    # Car Scanner writes a row for each value, with the second of the day.
    return {
        on_day_of(start_s, table.number(row, "seconds", "") % DAY_S): _speed_m_s(
            table, row, "value", _unit_m_s(table, table.text(row, "units"))
        )
        for row in rows
        if SPEED.match(squashed(row[1].get("pid", "")))
    }


def speeds_text(speeds: Iterable[WheelSpeed]) -> str:
    return "time,speed_km_h\n" + "".join(
        f"{iso_time(s.utc_s)},{3.6 * (s.speed_m_s or 0.0):.0f}\n" for s in speeds
    )


def read_speeds(path: Path, start_s: float) -> list[WheelSpeed]:
    """`start_s` is when the signals begin. Times are UTC, or else this computer's local time."""
    needs = [("time", "speed"), ("seconds", "pid", "value", "units")]
    table = read_table(
        path,
        read_text(path, LIMIT_MB),
        _columns,
        needs,
        ("speed", "value"),
        ", with the speed's unit, as in speed_km_h",
    )
    if len(speeds := sorted(_speeds(table, start_s).items())) < 2:
        raise InputError(
            f"{path}: holds no run of the car's speeds; log the vehicle speed, several times a second"
        )
    first_s, last_s = speeds[0][0], speeds[-1][0]
    zone = datetime.fromtimestamp(start_s).astimezone().utcoffset()
    for ahead_s in (0.0, zone.total_seconds() if zone else 0.0):
        if first_s - LATEST_START_S < start_s + ahead_s < last_s:
            if ahead_s:
                log.info("%s: its times were read as local time, which matches the signals", path)
            return [WheelSpeed(utc_s=at_s - ahead_s, speed_m_s=speed_m_s) for at_s, speed_m_s in speeds]
    raise InputError(
        f"{path}: runs from {iso_time(first_s)} to {iso_time(last_s)}, but the signals begin at"
        f" {iso_time(start_s)}; give that drive's table, with a zone in its times"
    )
