"""Fifty cars on one server, which compute their own fixes. Writes its table in docs/performance.md.

One car is a real process. The others are keyed connections that take the whole coded reference, and send a
fix back each second. The receivers play recordings, so that no simulator's work is counted.
"""

import os
import re
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import zmq

from benchmarks.tables import hardware, publish
from benchmarks.trips import trip
from fmfix.car.notes import packed
from fmfix.files.keys import read_invitation
from fmfix.simulator.pair import write_pair
from receiver import wire
from receiver.link import Link
from testbed.processes import FMFIX, Field, cpu_s

CITY, CARS = 121, 50
SECONDS = 10


class OtherCars:
    def __init__(self, field, names):
        self._context, self._cars, self._sent_s = zmq.Context(), [], 0.0
        self.visits = np.zeros(len(names))
        for name in names:
            link = Link(
                self._context,
                f"tcp://{field.address}",
                read_invitation(field.folder / f"{name}.invitation").keys,
            )
            hello = wire.Hello(role="mobile", receiver=name, host_s=0.0, computes=True)
            self._cars.append((link, hello))

    def exchange(self, fix):
        due = fix is not None and time.time() - self._sent_s >= 1
        self._sent_s = time.time() if due else self._sent_s
        for k, (link, hello) in enumerate(self._cars):
            link.exchange(hello)
            self.visits[k] += len(link.visits)
            link.visits.clear()
            if due:
                link.send(wire.encode(wire.Note(kind="fix", body=packed(fix))))
        time.sleep(0.02)

    def close(self):
        self._context.destroy(0)


def children_of(pid):
    return [
        int(word)
        for path in Path(f"/proc/{pid}/task").glob("*/children")
        for word in path.read_text().split()
    ]


def measured(field):
    names = [f"car{k}" for k in range(CARS)]
    invitations = [word for name in names for word in ("--invite", name)]
    server = field.serve(
        "--reference", field.folder / "reference", "--public-address", field.address, *invitations
    )
    server.says(f"{names[-1]}.invitation").says("has connected")
    car = field.start(
        *FMFIX,
        "receive",
        "mobile",
        "--invitation",
        f"{names[0]}.invitation",
        "--source",
        field.folder / "mobile",
        "--format",
        "jsonl",
    )
    car.says("connected")
    pids = [server.popen.pid, car.popen.pid, *children_of(server.popen.pid)]
    with closing(OtherCars(field, names[1:])) as others:
        until_s = time.time() + 20
        while len(fixes := field.fixes(car)) < 2 and time.time() < until_s:
            others.exchange(None)
        began_s, before_s, others.visits = (
            time.time(),
            np.array([cpu_s(pid) for pid in pids]),
            0 * others.visits,
        )
        while time.time() < began_s + SECONDS:
            others.exchange(fixes[-1])
        loads = ([cpu_s(pid) for pid in pids] - before_s) / SECONDS
    peak_mb = int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{car.popen.pid}/status").read_text())[1]) / 1024
    return loads, peak_mb, len(field.fixes(car, began_s)), others.visits


def main():
    with (
        tempfile.TemporaryDirectory() as name,
        closing(Field(Path(name), scene := trip(CITY).scene)) as field,
    ):
        write_pair(scene, field.folder)
        os.chdir(field.folder)  # where the server writes the invitations
        (server, car, reference), peak_mb, fixes, visits = measured(field)
    rows = [
        [f"The server, with {CARS} cars", f"{server:.0%} of a core", "33%", server < 1 / 3],
        [
            "One car's whole work",
            f"{car:.0%} of a core, {peak_mb:.0f} MB",
            "25%, 300 MB",
            car < 1 / 4 and peak_mb < 300,
        ],
        ["The reference, with its coder", f"{reference:.0%} of a core", "20%", reference < 1 / 5],
    ]
    note = (
        f"In {SECONDS} s the real car made {fixes} fixes, and each of the others got {visits.min():.0f} to"
        f" {visits.max():.0f} of the reference's visits. Measured on {hardware()}."
    )
    publish(
        "performance.md",
        "cars",
        ["What", "Measured", "Target", "Met"],
        [[*row, "yes" if met else "**no**"] for *row, met in rows],
        note,
    )


if __name__ == "__main__":
    main()
