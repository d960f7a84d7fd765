"""A home and a car in two network namespaces, joined by a slow link. Needs root, iproute2 and gpsd.

Writes its table in docs/performance.md.
"""

import fcntl
import json
import math
import os
import random
import select
import struct
import subprocess
import sys
import tempfile
import threading
import time
from collections import deque
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np

from benchmarks.tables import publish
from hardware.captures.times import parse_time_s
from testbed.processes import FMFIX, Field

TUNSETIFF, IP_PACKETS = 0x400454CA, 0x1001
SECONDS, LOSS, OUTAGE_S = 20, 0.02, 8
WATCH = (
    "import socket, sys; gpsd = socket.create_connection(('127.0.0.1', 2947));"
    """gpsd.sendall(b'?WATCH={"enable":true,"json":true}'); sys.stdout.writelines(gpsd.makefile())"""
)
FETCH = (
    "from http.client import HTTPConnection; page = HTTPConnection('127.0.0.1', 8080);"
    "page.request('GET', '/api/fix'); print(page.getresponse().read().decode())"
)


def ip(*words):
    subprocess.run(["ip", *words], check=True)


@contextmanager
def namespace(name):
    ip("netns", "add", name := f"fmfix-{os.getpid()}-{name}")
    try:
        yield name
    finally:
        ip("netns", "delete", name)


class Wire:
    """Two tunnel devices. Each packet between them is delayed, or lost."""

    def __init__(self, spaces, subnet, delay_s, loss):
        self._ends, self.carried, self._open, self.loss = [], [0, 0], True, loss
        for host, space in enumerate(spaces, 1):
            self._ends.append(os.open("/dev/net/tun", os.O_RDWR))
            fcntl.ioctl(
                self._ends[-1],
                TUNSETIFF,
                struct.pack("16sH", (name := f"fmfix{subnet}{host}").encode(), IP_PACKETS),
            )
            ip("link", "set", name, "netns", space)
            ip("-n", space, "address", "add", f"10.77.{subnet}.{host}/24", "dev", name)
            ip("-n", space, "link", "set", name, "up")
            ip("-n", space, "link", "set", "lo", "up")
        self._thread = threading.Thread(target=self._carry, args=(delay_s, random.Random(subnet)))
        self._thread.start()

    def _carry(self, delay_s, rng):
        flying = deque()
        while self._open:
            for end in select.select(
                self._ends, [], [], max(0, flying[0][0] - time.time()) if flying else 0.05
            )[0]:
                side, packet = self._ends.index(end), os.read(end, 4096)
                self.carried[side] += len(packet)
                if rng.random() > self.loss:
                    flying.append((time.time() + delay_s, self._ends[1 - side], packet))
            while flying and flying[0][0] <= time.time():
                os.write(*flying.popleft()[1:])

    def close(self):
        self._open = False
        self._thread.join()
        for end in self._ends:
            os.close(end)


class Lines:
    """A command in a namespace, and its lines with the times at which they came."""

    def __init__(self, space, folder, *command):
        self.process = subprocess.Popen(
            ["ip", "netns", "exec", space, *command], stdout=subprocess.PIPE, cwd=folder, text=True
        )
        self.lines = []
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self):
        for line in self.process.stdout:
            self.lines.append((time.time(), json.loads(line)))

    def fixes(self, since_s):
        """When each came, and how long after its instant."""
        good = (
            (at_s, line) for at_s, line in list(self.lines) if at_s > since_s and line.get("lat") is not None
        )
        return [(at_s, at_s - parse_time_s(line["time"])) for at_s, line in good]

    def first_fix_s(self, since_s):
        """From that moment to the first fix that is of a later one."""
        while time.time() < since_s + 30:
            if found := [at_s for at_s, lag_s in self.fixes(since_s) if at_s - lag_s > since_s]:
                return found[0] - since_s
            time.sleep(0.05)
        return math.nan

    def close(self):
        self.process.terminate()
        self.process.wait()


def trial(round_trip_s, loss):
    with ExitStack() as stack:
        home, car = (stack.enter_context(namespace(name)) for name in ("home", "car"))
        field = stack.enter_context(closing(Field(Path(stack.enter_context(tempfile.TemporaryDirectory())))))
        wire = stack.enter_context(closing(Wire((home, car), 0, round_trip_s / 2, loss)))
        source = f"sim:{field.air}"

        def start(space, *command):
            return stack.enter_context(closing(Lines(space, field.folder, *command)))

        start(
            home,
            *FMFIX,
            "serve",
            field.site,
            "--reference",
            source,
            "--invite",
            "car",
            "--public-address",
            "10.77.0.1",
            "--format",
            "jsonl",
        )
        while not (field.folder / "car.invitation").exists():
            time.sleep(0.1)
        mobile = start(
            car,
            *FMFIX,
            "receive",
            "mobile",
            "--invitation",
            "car.invitation",
            "--source",
            source,
            "--format",
            "jsonl",
            "--web",
            "--nmea-tcp",
            "10110",
        )
        mobile.first_fix_s(time.time())
        start(car, "gpsd", "-N", "-n", "tcp://127.0.0.1:10110")
        time.sleep(2)
        watcher, began_s, before = (
            start(car, sys.executable, "-uc", WATCH),
            time.time(),
            np.array(wire.carried),
        )
        time.sleep(SECONDS)
        down_kbps, up_kbps = (wire.carried - before) * 8e-3 / SECONDS
        lags_s = [lag_s for _, lag_s in mobile.fixes(began_s)]
        page = json.loads(subprocess.check_output(["ip", "netns", "exec", car, sys.executable, "-c", FETCH]))
        if page["mobile"] != "car" or not watcher.fixes(began_s):
            raise SystemExit("the car's page or its gpsd has no fix")
        wire.loss = 1.0
        time.sleep(OUTAGE_S)
        wire.loss = loss
        after_outage_s = mobile.first_fix_s(time.time())
        time.sleep(3)
        ip("-n", car, "address", "flush", "dev", "fmfix02")
        ip("-n", car, "address", "add", "10.77.0.9/24", "dev", "fmfix02")
        after_move_s = mobile.first_fix_s(time.time())
    times_s = np.median(lags_s), max(lags_s), after_outage_s, after_move_s
    return [
        round_trip_s,
        f"{loss:.0%}",
        f"{len(lags_s)} in {SECONDS} s",
        f"{down_kbps:.0f} / {up_kbps:.0f}",
        *("over 30" if math.isnan(t) else f"{t:.1f}" for t in times_s),
    ]


if __name__ == "__main__":
    header = [
        "Round trip, s",
        "Loss",
        "Fixes",
        "To the car / from it, kbit/s",
        "Median lateness, s",
        "Worst, s",
    ]
    rows = [trial(0.1, 0.0), trial(0.1, LOSS), trial(1.5, 0.0)]
    publish("performance.md", "link", [*header, "Back after an outage, s", "After a new address, s"], rows)
