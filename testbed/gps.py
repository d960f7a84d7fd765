"""A made-up GPS receiver that speaks NMEA in real time, on a pseudo-terminal or a TCP port."""

import os
import socket
import threading
import time
import tty
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from fmfix.files.nmea_log import checksum

Place = tuple[float, float]


def nmea_text(utc_s: float, place: Place | None) -> str:
    moment, where = datetime.fromtimestamp(utc_s, UTC), ",,,"
    if place:
        lat, lon = (abs(angle) // 1 * 100 + abs(angle) % 1 * 60 for angle in place)
        where = f"{lat:010.5f},{'NS'[int(place[0] < 0)]},{lon:011.5f},{'EW'[int(place[1] < 0)]}"
    bodies = [
        f"GNGGA,{moment:%H%M%S}.00,{where},{int(bool(place))},09,0.8,10.0,M,0.0,M,,",
        f"GNRMC,{moment:%H%M%S}.00,{'VA'[bool(place)]},{where},23.3,60.0,{moment:%d%m%y},,,{'NA'[bool(place)]}",
    ]
    return "".join(f"${body}*{checksum(body)}\r\n" for body in bodies)


class SerialLine:
    """`path` is the device, for as long as it is plugged in."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._ends: tuple[int, ...] = ()

    def plug(self) -> None:
        ends = os.openpty()
        tty.setraw(ends[1])
        os.set_blocking(ends[0], False)
        self.path.symlink_to(os.ttyname(ends[1]))
        self._ends = ends

    def close(self) -> None:
        ends, self._ends = self._ends, ()
        self.path.unlink(missing_ok=True)
        for end in ends:
            os.close(end)

    def send(self, data: bytes) -> None:
        with suppress(OSError, IndexError):
            os.write(self._ends[0], data)


class TcpLine:
    def __init__(self) -> None:
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.setblocking(False)
        self._clients: list[socket.socket] = []
        self.port = self._listener.getsockname()[1]

    def send(self, data: bytes) -> None:
        with suppress(OSError):
            self._clients.append(self._listener.accept()[0])
        for client in self._clients:
            with suppress(OSError):
                client.sendall(data)

    def close(self) -> None:
        for sock in (self._listener, *self._clients):
            sock.close()


class LiveGps:
    """On each whole second it sends the place that `shown` gives for that time."""

    def __init__(self, line: SerialLine | TcpLine, shown: Callable[[float], Place | None]) -> None:
        self.shown = shown
        self.sent: list[tuple[float, Place]] = []  # with the time at which each left
        self._line = line
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self) -> None:
        while not self._stop.wait(1.001 - time.time() % 1):
            utc_s = time.time() // 1
            data = nmea_text(utc_s, place := self.shown(utc_s)).encode()
            if place:
                self.sent.append((time.time(), place))
            self._line.send(data)

    def close(self) -> None:
        self._stop.set()
        self._thread.join()
        self._line.close()
