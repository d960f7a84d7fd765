"""Play logs of real receivers through the reader and the NMEA output, beside what gpsd reports of each.

    python -m benchmarks.receivers FOLDER

FOLDER is test/daemon of gpsd's source, where each NAME.log has gpsd's reports in NAME.log.chk. The car has
no link, and each sentence arrives at the time that the last one with a place stated.
"""

import json
import math
import sys
from pathlib import Path

from benchmarks.tables import show
from fmfix.files.gps_log import gpsd_place
from fmfix.files.nmea_log import DAY_S, on_day_of, sentences_in
from fmfix.files.truth import distance_m
from fmfix.readout.nmea import Talker
from fmfix.sensors.gps_lines import GpsLine, LineReader
from fusion.events import GpsReport
from fusion.fix import Fix, iso_time
from fusion.spoofing.monitor import GpsMonitor
from hardware.captures.times import parse_time_s

NEAR_M = 2.0


def places_of(text):
    """By the hundredth of a second of the day."""
    places = {}
    for sentence in sentences_in(text):
        if not sentence.damaged and sentence.place and sentence.clock_s is not None:
            places.setdefault(round(sentence.clock_s, 2), []).append(sentence.place)
    return places


def gpsd_places(path):
    reports = [
        json.loads(line)
        for line in path.read_text("latin-1").splitlines()
        if line.startswith('{"class":"TPV"')
    ]
    return {
        round(parse_time_s(report["time"]) % DAY_S, 2): place
        for report in reports
        if "time" in report and (place := gpsd_place(report))
    }


def passed_on(texts):
    reader, monitor, talker, out = LineReader(), GpsMonitor(), Talker(), ""
    first = next(filter(None, map(places_of, texts)))
    now_s = judged_s = 20_000 * DAY_S + min(first)
    talker.of_line(GpsLine(report=GpsReport(utc_s=now_s - 3, trouble="it has not spoken yet")))
    for text in texts:
        for clock_s in places_of(text):
            now_s = max(now_s, on_day_of(now_s, clock_s))
        for judged_s in range(max(math.floor(judged_s) + 1, math.ceil(now_s) - 20), math.ceil(now_s)):  # noqa: B020
            out += talker.of_fix(
                monitor.judged(
                    Fix(status="no_fix", mobile="car", time=iso_time(judged_s), elapsed_s=judged_s)
                )
            )
        for line in reader.lines(text, now_s):
            if line.report:
                monitor.add_report(line.report)
            out += talker.of_line(line)
    return places_of(out)


def main(folder):
    rows, logs, total = [], 0, [0, 0, 0, 0]
    for path in sorted(Path(folder).glob("*.log")):
        texts = [text for text in path.read_text("latin-1").splitlines() if not text.startswith(("#", "{"))]
        theirs = gpsd_places(Path(f"{path}.chk")) if Path(f"{path}.chk").exists() else {}
        # What gpsd has from binary messages alone is no NMEA to pass on.
        if not (
            theirs := {at_s: theirs[at_s] for at_s in theirs.keys() & places_of("\n".join(texts)).keys()}
        ):
            continue
        ours = passed_on(texts)
        both = theirs.keys() & ours.keys()
        apart = sum(min(distance_m(theirs[at_s], place) for place in ours[at_s]) > NEAR_M for at_s in both)
        counts = [len(theirs), len(theirs) - len(both), apart, len(ours) - len(both)]
        logs, total = logs + 1, [a + b for a, b in zip(total, counts, strict=True)]
        if counts[1] or apart:
            rows.append([path.stem, *counts])
    show(["Log", "gpsd's fixes", "Held back", "Elsewhere", "Only fmfix's"], [*rows, [f"All {logs}", *total]])


if __name__ == "__main__":
    main(sys.argv[1])
