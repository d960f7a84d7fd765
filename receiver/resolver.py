"""Turn a server's name into addresses without ever waiting.

ZeroMQ would look the name up in its one I/O thread, where a slow name server stalls every link and the exit.
"""

import re
import socket
import threading


class Resolver:
    def __init__(self, address: str) -> None:
        named = re.fullmatch(r"tcp://([\w.-]*[A-Za-z][\w.-]*):(\d+)", address)
        self._host_port = (named[1], int(named[2])) if named else None
        self._endpoints = [] if named else [address]
        self._turn = 0
        self._lookup: threading.Thread | None = None
        self.failed = False  # the last lookup found nothing
        self.refresh()

    def refresh(self) -> None:
        """Look the name up again, since a home's address changes. The old addresses serve meanwhile."""
        if self._host_port and not (self._lookup and self._lookup.is_alive()):
            self._lookup = threading.Thread(target=self._look_up, args=self._host_port, daemon=True)
            self._lookup.start()

    def _look_up(self, host: str, port: int) -> None:
        try:
            found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError):
            self.failed = True
            return
        hosts = (f"[{place[0]}]" if family == socket.AF_INET6 else place[0] for family, *_, place in found)
        self._endpoints = [f"tcp://{numeric}:{port}" for numeric in dict.fromkeys(hosts)]
        self.failed = False

    def next_endpoint(self) -> str | None:
        """Each numeric address in turn, or None until one is known."""
        if not (endpoints := self._endpoints):
            return None
        self._turn += 1
        return endpoints[(self._turn - 1) % len(endpoints)]
