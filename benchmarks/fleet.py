"""Feed a real server from many mobiles at once, with blocks that were made beforehand."""

import math
import time

import zmq
from msgspec.structs import replace

from fmfix.files.scenario import site_of
from fmfix.simulator.pair import capture_of
from receiver import wire
from receiver.bandpass import Bandpass
from receiver.block import Block
from receiver.frontend import Assignment, batches
from receiver.link import Link
from testbed import scenes

SECONDS = 12


def made_batches(scenario):
    """By role."""
    scenario = replace(scenario, start_unix_s=scenario.start_unix_s // 1, seconds=SECONDS)
    scenario, stations_hz = scenes.with_mobile(scenario, clock_error_s=0.0), site_of(scenario).stations_hz
    return {
        role: list(batches(capture_of(scenario, role), Assignment(role, role, stations_hz, Bandpass())))
        for role in ("reference", "mobile")
    }


def serve_fleet(field, made, count):
    """The server's share of a core, the share of epochs with a fix, and the latest fix of the second half."""
    server, context = field.serve(), zmq.Context()
    hellos = [
        wire.Hello(role="mobile" if k else "reference", receiver=f"r{k}", host_s=0.0, recorded=True)
        for k in range(count + 1)
    ]
    links = [Link(context, f"tcp://{field.address}") for _ in hellos]
    messages = [
        (
            h.time_s + h.count / h.rate_hz - field.scenario.start_unix_s // 1,
            k,
            wire.encode([Block(replace(b.header, receiver=hello.receiver), b.samples) for b in batch]),
        )
        for k, hello in enumerate(hellos)
        for batch in made[hello.role]
        for h in [batch[0].header]
    ]

    def wait(until_s):
        while time.time() < until_s:
            for link, hello in zip(links, hellos, strict=True):
                link.exchange(hello)
            time.sleep(max(0, min(0.02, until_s - time.time())))

    wait(time.time() + 1)
    began_s, cpu_s = time.time(), server.cpu_s()
    for at_s, k, frames in sorted(messages, key=lambda message: message[:2]):
        wait(began_s + at_s)
        links[k].send(frames)
    wait(time.time() + 0.5)
    load = (server.cpu_s() - cpu_s) / SECONDS
    context.destroy(0)
    server.stop()
    lags_s = [
        at_s - began_s - round(fix.elapsed_s)
        for (at_s, _), fix in zip(server.out, field.epochs(server), strict=True)
        if fix.status == "ok" and fix.elapsed_s < SECONDS - 0.5
    ]
    return load, len(lags_s) / count / (SECONDS - 1), max(lags_s[len(lags_s) // 2 :], default=math.nan)
