"""GPX and KML: one track for each mobile, and a mark for each transmitter that has a place."""

from abc import abstractmethod
from dataclasses import replace

from fmfix.readout.formats import Format
from fmfix.readout.safe import markup_text
from fusion.fix import Fix, StationReport, Transmitter, withheld

XML = '<?xml version="1.0" encoding="UTF-8"?>\n'
GPX_OPENING = XML + '<gpx version="1.1" creator="fmfix" xmlns="http://www.topografix.com/GPX/1/1">\n'


def _by_gps(fix: Fix) -> Fix:
    """The same epoch with the GPS's place."""
    assert fix.gps is not None
    return replace(
        withheld(fix, ""),
        status="ok",
        lat=fix.gps.lat,
        lon=fix.gps.lon,
        radius95_m=fix.gps.radius95_m,
        checked=fix.gps.state == "agrees",
        stations=(StationReport(name="GPS", used=True),),
    )


class Tracks(Format):
    """Mobiles take turns, but a track is all in one place.

    A file takes each fix as it comes, so that a kill loses nothing, and is put in order at the end. A pipe
    cannot be put in order, so it takes the first mobile as it comes, and the rest at the end.
    """

    ending: str
    track_start: str  # with {} for the name
    gap: str
    track_end: str

    def __init__(self, rewritable: bool, live: bool = False) -> None:
        """A `live` track holds whichever place leads, and any other one the FM fixes."""
        self._live = live
        self._rewritable, self.closing = rewritable, self.ending
        self._tracks: dict[str, list[str]] = {}
        self._gaps: set[str] = set()
        self._open: str | None = None  # the mobile whose track the text so far ends in
        self._placed: list[Transmitter] = []

    @abstractmethod
    def point(self, fix: Fix, first: bool) -> str: ...

    @abstractmethod
    def mark(self, found: Transmitter) -> str: ...

    def entry(self, fix: Fix) -> str:
        self._placed = [found for found in fix.transmitters if found.lat is not None]
        leader = fix.gps.leader if self._live and fix.gps else "fm"
        if leader == "gps":
            fix = _by_gps(fix)
        if fix.status != "ok" or leader is None:
            self._gaps |= {fix.mobile} & self._tracks.keys()
            return ""
        points, gap = self._tracks.setdefault(fix.mobile, []), fix.mobile in self._gaps
        points.append((self.gap if gap else "") + self.point(fix, gap or not points))
        self._gaps.discard(fix.mobile)
        if fix.mobile == self._open:
            return points[-1]
        if not self._rewritable and (self._open is not None or fix.transmitters):
            return ""
        text = self._end_of_open + self.track_start.format(markup_text(fix.mobile))
        self._open, self.closing = fix.mobile, self.track_end + self.ending
        return text + self.point(fix, True)

    @property
    def _end_of_open(self) -> str:
        return "" if self._open is None else self.track_end

    def _joined(self, but: str | None) -> str:
        tracks = (
            self.track_start.format(markup_text(name)) + "".join(points) + self.track_end
            for name, points in self._tracks.items()
            if name != but
        )
        return "".join([*map(self.mark, self._placed), *tracks, self.ending])

    def last_words(self) -> str:
        return self._end_of_open + self._joined(self._open)

    def in_order(self) -> str | None:
        return self.opening + self._joined(None) if len(self._tracks) > 1 or self._placed else None


class Gpx(Tracks):
    opening, ending = GPX_OPENING, "</gpx>\n"
    track_start, gap, track_end = "<trk><name>{}</name><trkseg>\n", "</trkseg><trkseg>\n", "</trkseg></trk>\n"

    def point(self, fix: Fix, first: bool) -> str:
        names = markup_text(", ".join(s.name for s in fix.stations if s.used))
        remark = "" if fix.checked else ", unchecked"
        time = f"<time>{fix.time}</time>" if fix.time else ""
        height = "" if fix.height_m is None else f"<ele>{fix.height_m}</ele>"
        hdop = "" if fix.hdop is None else f"<hdop>{fix.hdop}</hdop>"
        return (
            f'<trkpt lat="{fix.lat:.9f}" lon="{fix.lon:.9f}">{height}{time}'
            f"<desc>radius95_m {fix.radius95_m}{remark}</desc><src>{names}</src><fix>2d</fix>"
            f"{hdop}</trkpt>\n"
        )

    def mark(self, found: Transmitter) -> str:
        return (
            f'<wpt lat="{found.lat:.7f}" lon="{found.lon:.7f}"><name>{markup_text(found.name)}</name>'
            f"<desc>radius95_m {found.radius95_m}</desc></wpt>\n"
        )


class Kml(Tracks):
    opening, ending = XML + '<kml xmlns="http://www.opengis.net/kml/2.2"><Document>\n', "</Document></kml>\n"
    track_start = "<Placemark><name>{}</name><MultiGeometry><LineString><coordinates>\n"
    gap = "</coordinates></LineString><LineString><coordinates>\n"
    track_end = "</coordinates></LineString></MultiGeometry></Placemark>\n"

    def point(self, fix: Fix, first: bool) -> str:
        return f"{fix.lon:.9f},{fix.lat:.9f}\n" * (2 if first else 1)  # a line needs two points

    def mark(self, found: Transmitter) -> str:
        return (
            f"<Placemark><name>{markup_text(found.name)}</name><description>radius95_m {found.radius95_m}"
            f"</description><Point><coordinates>{found.lon:.7f},{found.lat:.7f}</coordinates></Point>"
            "</Placemark>\n"
        )
