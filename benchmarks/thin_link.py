"""The demo's scene across network namespaces joined by slow, lossy links. Needs root and iproute2.

Writes its table in docs/performance.md.
"""

import fcntl
import os
import random
import select
import struct
import subprocess
import tempfile
import threading
import time
from collections import deque
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np

from benchmarks.tables import publish
from fmfix.simulator.processes import FMFIX, Field
from hardware.captures.times import parse_time_s

TUNSETIFF, IP_PACKETS = 0x400454CA, 0x1001
SECONDS, LOSS = 60, 0.02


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

    def __init__(self, spaces, subnet, delay_s, control):
        self._ends, self.carried, self._open = [], [0, 0], True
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
            ip("-n", space, "route", "add", f"10.77.{subnet}.{3 - host}", "dev", name, "congctl", control)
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
                if rng.random() > LOSS:
                    flying.append((time.time() + delay_s, self._ends[1 - side], packet))
            while flying and flying[0][0] <= time.time():
                os.write(*flying.popleft()[1:])

    def close(self):
        self._open = False
        self._thread.join()
        for end in self._ends:
            os.close(end)


def trial(delay_s, control):
    with ExitStack() as stack:
        hub, wires = stack.enter_context(namespace("server")), []
        field = stack.enter_context(closing(Field(Path(stack.enter_context(tempfile.TemporaryDirectory())))))
        keys = field.folder
        subprocess.check_output([*FMFIX, "keygen", keys / "server", keys / "receiver"])
        field.address = "0.0.0.0:5555"
        server = field.serve(
            "--key",
            keys / "server.key_secret",
            "--allow",
            keys / "receiver.key",
            before=("ip", "netns", "exec", hub),
        )
        for subnet, role in enumerate(("reference", "mobile")):
            space = stack.enter_context(namespace(role))
            wires.append(stack.enter_context(closing(Wire((hub, space), subnet, delay_s, control))))
            field.address = f"10.77.{subnet}.1:5555"
            field.receive(
                role,
                "--uplink-kbps",
                500,
                "--key",
                keys / "receiver.key_secret",
                "--server-key",
                keys / "server.key",
                before=("ip", "netns", "exec", space),
            )
        field.await_fixes(server)
        began_s, before = time.time(), wires[1].carried[1]
        time.sleep(SECONDS)
        kbps = (wires[1].carried[1] - before) * 8e-3 / SECONDS
        fixes, epochs = field.fixes(server, began_s), field.epochs(server, began_s)
        lags_s = [
            at_s - parse_time_s(fix.time)
            for (at_s, _), fix in zip(server.out, field.epochs(server), strict=False)
            if fix.status == "ok"
        ]
    errors_m = [fix.error_m for fix in fixes]
    return [
        f"{1e3 * delay_s:.0f}",
        control,
        f"{len(fixes)} of {len(epochs)}",
        f"{np.median(errors_m):.2f}",
        f"{max(errors_m):.2f}",
        f"{np.median(lags_s):.2f}",
        f"{kbps:.0f}",
    ]


if __name__ == "__main__":
    header = [
        "Delay each way, ms",
        "TCP",
        "Epochs with a fix",
        "Median error, m",
        "Worst, m",
        "Median lateness, s",
        "Uplink used, kbit/s",
    ]
    publish("performance.md", "link", header, [trial(0.05, "cubic"), trial(0.1, "cubic"), trial(0.1, "bbr")])
