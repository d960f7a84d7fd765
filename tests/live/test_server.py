"""serve and receive as processes, over loopback."""

import json
import signal
import sys
import time
from pathlib import Path

import msgspec
import numpy as np
import pytest
import zmq

import fmfix
from fmfix.files.block_log import LogReader
from fmfix.files.truth import distance_m
from receiver import wire
from receiver.coding.frame import CodedVisit, end_time_s
from testbed.outings import outing
from testbed.processes import FMFIX, free_port, wait_for
from testbed.scenes import with_mobile


def test_live_and_replay_agree_and_the_log_gives_the_same_fixes(field, pair, cli):
    log = field.folder / "blocks.log"
    daemons = [
        field.receive(role, source=path) for role, path in zip(("reference", "mobile"), pair[1:], strict=True)
    ]
    server = field.serve("--log", log, site=pair[0])
    assert [daemon.wait() for daemon in daemons] == [0, 0]
    wait_for(lambda: sum(f.status == "ok" for f in field.epochs(server)) == 2, about=lambda: server.text)
    assert server.stop() == 0
    live = [fix for fix in field.epochs(server) if fix.status == "ok"]
    for ours, theirs in zip(live, fmfix.replay(*pair), strict=True):
        assert ours.time == theirs.time
        assert distance_m((ours.lat, ours.lon), (theirs.lat, theirs.lon)) < 0.1
    assert cli("replay", pair[0], log, "--format", "jsonl").out == "".join(line for _, line in server.out)

    log.write_bytes(log.read_bytes()[: log.stat().st_size * 3 // 4])
    cut = cli("replay", pair[0], log)
    assert cut.code == 0 and "cut off" in cut.err


def measured(fix):
    """The test of the residuals refuses a good epoch now and then, whatever the hosts do."""
    return fix.status == "ok" or "disagree" in fix.reason


def shifted_clocks(seconds):
    """A command that runs fmfix on a host whose two clocks are this far off, and jump again on SIGUSR1."""
    code = (
        f"import signal, sys, time; off = [{seconds}] * 2; wall, steady = time.time, time.perf_counter;import"
        " hardware.sim.sources as air, types, queue, threading;air.time = types.SimpleNamespace(time=lambda:"
        " wall(), perf_counter=lambda: steady() + off[1], sleep=time.sleep);time.time = lambda: wall() +"
        " off[0]; time.perf_counter = lambda: steady() + off[1];signal.signal(signal.SIGUSR1, lambda *_:"
        " off.__setitem__(0, off[0] + 7200));from fmfix.cli import main; sys.exit(main(sys.argv[4:]))"
    )
    return sys.executable, "-c", code


def test_host_clocks_may_be_an_hour_apart_and_step(field, assert_right):
    server = field.serve(before=shifted_clocks(0))
    daemons = [
        field.receive("reference", before=shifted_clocks(3600.1)),
        field.receive("mobile", before=shifted_clocks(-3600.2)),
    ]
    field.await_fixes(server, 2)
    stepped_s = time.time()
    for daemon in daemons:
        daemon.popen.send_signal(signal.SIGUSR1)
    field.await_fixes(server, 2, stepped_s)
    assert_right(field.fixes(server))
    server.popen.send_signal(signal.SIGUSR1)
    field.await_fixes(server, 5, stepped_s)
    assert all(map(measured, field.epochs(server, stepped_s)))


def test_a_stalled_mobile_delays_no_other_and_a_reference_feeds_two_servers(field, assert_right):
    other_address = f"127.0.0.1:{free_port()}"
    server, other = field.serve(), field.serve("--bind", other_address)
    field.receive("reference", "--server", other_address)
    stalling = field.receive("mobile", "--name", "bike")
    field.receive("mobile", "--name", "car", "--uplink-kbps", 500)
    field.await_fixes(server, mobile="bike")
    field.await_fixes(server, mobile="car")
    stalling.popen.send_signal(signal.SIGSTOP)
    stalled_s, field.address = time.time(), other_address
    field.receive("mobile", "--name", "far")
    fixes = field.await_fixes(server, 5, stalled_s, "car")
    epochs = [fix for fix in field.epochs(server, stalled_s) if fix.mobile == "car"]
    assert np.diff([fix.elapsed_s for fix in epochs]).max() < 1.5 and all(map(measured, epochs))
    assert_right(fixes)
    assert_right(field.await_fixes(other, 2, mobile="far"))
    assert any('"bike"' in (fix.reason or "") for fix in field.epochs(server, stalled_s))


def test_only_an_allowed_key_gets_a_block_accepted(field, cli):
    keys = field.folder / "keys"
    assert cli("keygen", *(keys / name for name in ("server", "home", "car", "thief"))).code == 0
    assert (keys / "car.key_secret").stat().st_mode & 0o077 == 0
    log = field.folder / "blocks.log"
    server = field.serve(
        "--key", keys / "server.key_secret", "--allow", keys / "home.key", keys / "car.key", "--log", log
    )

    def flags(name):
        return "--key", keys / f"{name}.key_secret", "--server-key", keys / "server.key"

    intruders = [
        field.receive("mobile", "--name", "thief", *flags("thief")),
        field.receive("mobile", "--name", "keyless"),
    ]
    field.receive("reference", *flags("home"))
    for intruder, words in zip(intruders, ("does not admit this key", "keys at both ends"), strict=True):
        intruder.says(words).kill()
    field.receive("mobile", "--name", "car", *flags("car"))
    field.await_fixes(server, mobile="car")
    server.stop()
    assert b"thief" not in log.read_bytes() and b"keyless" not in log.read_bytes()


NO_EVENT_LOOP = (  # as on Windows, where the default one cannot wait on a ZeroMQ socket
    sys.executable, "-c",
    "import asyncio, sys; asyncio.BaseEventLoop.run_forever = None; from fmfix.cli import main;"
    " sys.exit(main(sys.argv[4:]))",
)  # fmt: skip


def test_keyed_fixes_come_through_a_name_that_has_only_an_ipv6_address(field, cli, program):
    wrappers = list(Path("/usr/lib").glob("*/libnss_wrapper.so")) or [program("libnss_wrapper.so")]
    keys, port = field.folder / "keys", free_port()
    cli("keygen", keys / "server", keys / "radio")
    (hosts := field.folder / "hosts").write_text("::1 home.test\n")
    field.address = f"[::1]:{port}"
    server = field.serve(
        "--key", keys / "server.key_secret", "--allow", keys / "radio.key", before=NO_EVENT_LOOP
    )
    field.address = f"home.test:{port}"
    for role in ("reference", "mobile"):
        flags = "--key", keys / "radio.key_secret", "--server-key", keys / "server.key"
        field.receive(role, *flags, env={"LD_PRELOAD": str(wrappers[0]), "NSS_WRAPPER_HOSTS": str(hosts)})
    assert field.await_fixes(server, 2)[-1].error_m < 3


def test_a_site_of_24_stations_gives_live_fixes_of_a_mobile_that_streams_and_of_one_on_a_capped_link(field):
    field.set_scene(with_mobile(outing(3, "houses", "stand", per_mast=4, masts=6, tunings=8), drops=()))
    server = field.serve()
    field.receive("reference")
    for name, flags in (("streaming", ()), ("capped", ("--uplink-kbps", 500))):
        mobile = field.receive("mobile", "--name", name, *flags)
        field.await_stations(server, 18, name)
        fixes = field.await_fixes(server, 6, mobile=name)
        mobile.stop()
        assert all(fix.error_m < 1.5 * fix.radius95_m for fix in fixes)


def test_a_reference_on_a_capped_link_codes_to_that_rate_and_the_server_decodes_it(field, assert_right):
    server = field.serve("--log", log := field.folder / "blocks.log")
    field.receive("reference", "--uplink-kbps", 600)
    field.receive("mobile")
    assert_right(field.await_fixes(server, 4))
    server.stop()
    events = list(LogReader(log).events())
    assert {event[0].header.role for event in events if isinstance(event, list)} == {"mobile"}
    visits = [event for event in events if isinstance(event, CodedVisit)]
    bits = 8 * sum(len(frame) for visit in visits[1:] for frame in wire.encode(visit))
    assert 100 < bits / 1e3 / (end_time_s(visits[-1]) - end_time_s(visits[0])) < 600


def test_beyond_loopback_the_server_wants_keys(refused, pair):
    assert "keygen" in refused("serve", pair[0], "--bind", "0.0.0.0:5555")


@pytest.mark.parametrize("flag", ["--bind", "--web", "--nmea-tcp", "--publish"])
def test_a_port_in_use_is_named(field, refused, flag):
    field.serve()
    assert "in use" in refused("serve", field.site, "--bind", free_port(), flag, field.address)


def test_the_server_survives_whatever_a_peer_sends(field):
    publish = f"tcp://127.0.0.1:{free_port()}"
    server, rng = field.serve("--publish", publish), np.random.default_rng(1)
    field.receive("reference")
    field.receive("mobile")
    with zmq.Context() as context, context.socket(zmq.DEALER) as peer, context.socket(zmq.SUB) as subscriber:
        peer.linger, peer.rcvtimeo, subscriber.rcvtimeo = 0, 10_000, 10_000
        subscriber.subscribe("")
        subscriber.connect(publish)
        peer.connect(f"tcp://{field.address}")
        peer.send(b"hello?")
        assert "not an fmfix message" in wire.decode(peer.recv_multipart()).reason
        field.await_fixes(server)
        hello = wire.Hello(role="mobile", receiver="\x1b[2Jrogue", host_s=0.0)
        peer.send_multipart(wire.encode(hello))
        plan = wire.decode(peer.recv_multipart())
        peer.send_multipart(wire.encode(msgspec.structs.replace(hello, echo_s=plan.sent_s)))
        for k in range(300):
            count = int(rng.choice([1, 7, 2000, 40_000]))
            header = wire.Header(
                role="mobile",
                receiver=hello.receiver,
                run=k // 50,
                station_hz=plan.stations_hz[k % 4],
                centre_hz=1e8,
                if_hz=plan.if_hz,
                rate_hz=plan.rate_hz,
                index=int(rng.choice([40_000 * k, 2**48])),
                count=count,
                time_s=rng.choice([None, 0.0, 9e9, -9e9]),
                tuning=k,
                scale=float(rng.choice([0, 1, 1e15])),
                bits=8,
            )
            peer.send_multipart([*wire.encode(header), rng.bytes(count)][: int(rng.integers(1, 5))])
        peer.send(bytes(wire.MAX_FRAME_BYTES + 1))
        assert field.await_fixes(server, 2, time.time(), "mobile")[-1].error_m < 3
        assert json.loads(subscriber.recv())["version"] == 1
    assert server.stop() == 0
    assert not field.fixes(server, mobile=hello.receiver)
    assert "Traceback" not in server.text and "\x1b" not in server.text


@pytest.mark.parametrize("ending", [None, signal.SIGINT, signal.SIGKILL])
def test_the_demo_gives_right_fixes_and_leaves_no_process(field, ending):
    demo = field.start(
        *FMFIX,
        "demo",
        "--format",
        "gpx" if ending else "jsonl",
        "--seconds",
        60 if ending else 2,
        env={"TMPDIR": str(field.folder)},
    )
    demo.says("<trkpt" if ending else '"ok"')
    pid = demo.popen.pid
    children = [
        Path("/proc", child, "cmdline")
        for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    ]
    assert len(children) == 3
    if ending:
        demo.popen.send_signal(ending)
    assert demo.wait() == (-9 if ending == signal.SIGKILL else 0)
    wait_for(lambda: not any(child.exists() and child.read_bytes() for child in children), 5)
    if ending == signal.SIGINT:
        assert demo.text.endswith("</gpx>\n") and not list(field.folder.glob("fmfix-demo-*"))
    elif not ending:
        fixes = [fix for fix in field.epochs(demo) if fix.status == "ok"]
        assert all(fix.error_m < 1.5 * fix.radius95_m < 400 for fix in fixes)
        assert max(station.echo_spread_m or 0 for station in fixes[-1].stations) > 15
