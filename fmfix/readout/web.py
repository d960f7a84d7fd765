"""Serve the map and the latest fixes, on this host or to phones nearby."""

import ipaddress
import logging
import math
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from urllib.parse import parse_qs, urlsplit

from fmfix.readout.formats import json_text
from fmfix.readout.sockets import listen
from fmfix.readout.streets import Streets, streets_about
from fusion.fix import Fix
from fusion.navigation.roads import RoadMap
from fusion.site import Geometry, Site

log = logging.getLogger(__name__)

TRAIL = 3600  # points of each mobile
MOST_MOBILES = 128
FILES = {"index.html": "text/html", "map.css": "text/css"} | dict.fromkeys(
    (
        "app.js",
        "map.js",
        "geo.js",
        "streets.js",
        "finds.js",
        "gps.js",
        "settings.js",
        "panel.js",
        "tables.js",
        "text.js",
    ),
    "text/javascript",
)
POLICY = "default-src 'self'; img-src 'self' data: https://tile.openstreetmap.org; frame-ancestors 'none'"
WAITING = Fix(
    status="no_fix", reason="waiting for the first samples", mobile="mobile", time=None, elapsed_s=0.0
)


@dataclass(slots=True)
class _Mobile:
    latest: Fix
    last_good: Fix | None = None
    good_s: float = 0.0
    heard_s: float = 0.0
    agreed_s: float = -math.inf  # when an FM fix last bore its GPS out
    alarms: int = 0  # how many its GPS has raised, so that a page knows one that it has acknowledged
    trail: deque[tuple[int, float | None, float | None]] = field(default_factory=lambda: deque(maxlen=TRAIL))


class Web:
    """With a `token`, everything lies under /TOKEN/, and nothing else is served."""

    def __init__(self, address: tuple[str, int], title: str, token: Callable[[], str] | None = None) -> None:
        self.token = token
        self.roads: RoadMap | None = None
        self._about: dict[str, object] = {
            "title": title,
            "site": None,
            "masts": [],
            "interval_s": 1,
            "run": time.time(),
            "phone": bool(token),
            "longest_trail": TRAIL,
        }
        self._mobiles: dict[str, _Mobile] = {}
        self._latest, self._serial = WAITING, 0
        self._lock = threading.Lock()
        listener = listen("--phone" if token else "--web", *address)
        self._server = ThreadingHTTPServer(address, _handler(self), bind_and_activate=False)
        self._server.socket.close()
        self._server.socket = listener
        self.loopback = ipaddress.ip_address(listener.getsockname()[0]).is_loopback
        threading.Thread(target=self._server.serve_forever, args=(0.1,), daemon=True).start()
        self.port = listener.getsockname()[1]
        if not token:
            log.info("map at http://%s:%d/", address[0], self.port)

    def learn(self, site: Site, interval_s: float) -> None:
        with self._lock:
            self._about |= {"site": site, "masts": Geometry(site).by_mast, "interval_s": interval_s}

    def mark(self, **facts: bool) -> None:
        """Whether this is a `replay`, has `ended`, or is `simulated`."""
        with self._lock:
            self._about |= facts

    def show(self, fix: Fix) -> None:
        with self._lock:
            self._latest, self._serial = fix, self._serial + 1
            self._mobiles[fix.mobile] = mobile = self._mobiles.pop(fix.mobile, _Mobile(WAITING))
            state, before = (each.gps and each.gps.state for each in (fix, mobile.latest))
            if state in ("lost", "suspect") and state != before:
                mobile.alarms += 1
            elif state == "agrees":
                mobile.agreed_s = time.monotonic()
            mobile.latest, mobile.heard_s = fix, time.monotonic()
            if fix.status == "ok":
                mobile.last_good, mobile.good_s = fix, time.monotonic()
                mobile.trail.append((self._serial, fix.lat, fix.lon))
            # Until a mobile connects, the server speaks of one by the default name.
            unmet = self._mobiles.get(WAITING.mobile, mobile)
            if unmet is not mobile and not (unmet.trail or unmet.latest.stations):
                del self._mobiles[WAITING.mobile]
            if len(self._mobiles) > MOST_MOBILES:
                del self._mobiles[next(iter(self._mobiles))]

    def answer(self, route: str, query: dict[str, list[str]]) -> object | None:
        if route == "/page/streets":
            return self._streets(query)
        with self._lock:
            if route == "/api/fix":
                if "mobile" not in query:
                    return self._latest
                mobile = self._mobiles.get(query["mobile"][0])
                return mobile.latest if mobile else None
            if route != "/page/state":
                return None
            text = query.get("after", [""])[0][:18]
            after = int(text) if text.isdecimal() else 0
            mobiles = [
                {
                    "latest": m.latest,
                    "good": m.last_good,
                    "age_s": time.monotonic() - m.good_s,
                    "silent_s": time.monotonic() - m.heard_s,
                    "unchecked_s": min(time.monotonic() - m.agreed_s, 1e6),
                    "alarms": m.alarms,
                    "trail": [point[1:] for point in m.trail if point[0] > after],
                }
                for _, m in sorted(self._mobiles.items())
            ]
            return self._about | {"serial": self._serial, "mobiles": mobiles, "roads": bool(self.roads)}

    def _streets(self, query: dict[str, list[str]]) -> Streets | None:
        with suppress(KeyError, ValueError):
            lat, lon, reach_m = (float(query[name][0]) for name in ("lat", "lon", "reach_m"))
            if self.roads and abs(lat) <= 90 and abs(lon) <= 720 and reach_m >= 1:
                return streets_about(self.roads, lat, lon, reach_m)
        return None

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()


def _handler(web: Web) -> type[BaseHTTPRequestHandler]:
    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def handle(self) -> None:
            with suppress(OSError, ValueError):  # a browser that went away, or an address that is none
                super().handle()

        def do_GET(self) -> None:
            url = urlsplit(self.path)
            host = urlsplit("//" + self.headers.get("Host", "localhost")).hostname or ""
            prefix = f"/{web.token()}" if web.token else ""
            given, route = url.path[: len(prefix) + 1], url.path[len(prefix) :]
            name = route[1:] or "index.html"
            if web.token and not secrets.compare_digest(given.encode(), f"{prefix}/".encode()):
                self._send(HTTPStatus.NOT_FOUND, "text/plain", b"")
            # Another name for loopback is a foreign page trying to read the position.
            elif web.loopback and host not in ("localhost", "::1", self.connection.getsockname()[0]):
                self._send(HTTPStatus.FORBIDDEN, "text/plain", b"open this page as localhost\n")
            elif name in FILES:
                self._send(HTTPStatus.OK, FILES[name], (files("fmfix.readout") / "page" / name).read_bytes())
            elif (answer := web.answer(route, parse_qs(url.query))) is not None:
                self._send(HTTPStatus.OK, "application/json", json_text(answer).encode())
            else:
                self._send(HTTPStatus.NOT_FOUND, "text/plain", b"no such page or mobile\n")

        def _send(self, status: HTTPStatus, kind: str, body: bytes) -> None:
            self.send_response(status)
            self.send_header("Content-Type", f"{kind}; charset=utf-8")
            self.send_header("Content-Length", str(len(body)))
            self.send_header("Cache-Control", "no-store")
            self.send_header("Content-Security-Policy", POLICY)
            self.send_header("X-Content-Type-Options", "nosniff")
            self.send_header("Referrer-Policy", "strict-origin")
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, format: str, *args: object) -> None:
            log.debug(format, *args)

    return Handler
