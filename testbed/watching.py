"""A car beside its GPS, which gets only as much of the reference as its data plan asks for.

The plan and the server's choice of stations are the product's own. The channel measurements come from
`testbed.channels`, and those that the link would not have brought are left out.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby

from fmfix.car.data_plan import DataPlan
from fmfix.files.scenario import site_of
from fusion.engine import Engine, Settings
from fusion.events import GpsReport
from fusion.fix import Fix, LinkReport, utc_of
from fusion.measurement import ChannelMeasurement, Epoch
from fusion.navigation.navigation import Navigation
from fusion.server.broadcast import Broadcast
from fusion.server.peers import Peer
from fusion.site import Geometry
from fusion.spoofing.monitor import GpsMonitor
from hardware.sim.scenario import Scenario
from receiver import wire
from receiver.block import Figures
from receiver.coding.frame import CodedStation, CodedVisit, VisitHeader
from testbed.scoring import scored

PAYLOAD = bytes(15_000)  # of a loud station's visit, as the coder makes them
HEADER = VisitHeader(receiver="r", run=0, centre_hz=1e8, rate_hz=4e5, index=0, count=9, time_s=0.0, tuning=0)


def _coded(measured: ChannelMeasurement) -> CodedStation:
    figures = Figures(measured.snr, measured.sir, False, "", 0.0, 1.0, bytes(56), measured.snr)
    return CodedStation(measured.station_hz, 10.7e6, figures, 1.0, payload=PAYLOAD)


def watched(
    scene: Scenario, epochs: Iterable[Epoch], reports: Iterable[GpsReport], wants_all: bool = False
) -> Iterator[Fix]:
    site, monitor, waiting = site_of(scene), GpsMonitor(), deque(reports)
    engine, plan = Engine(site, Settings(), navigation=Navigation(monitor)), DataPlan(0.0, None, wants_all)
    broadcast = Broadcast(dict(zip(site.stations_hz, Geometry(site).masts.tolist(), strict=True)))
    car = Peer(wire.Hello(role="mobile", receiver="car", host_s=0.0), 0.0)
    for epoch in epochs:
        (rate, kbps), brought, bits = plan.wanted(epoch.from_s), [], 0
        for at_s, group in groupby(epoch.measurements, lambda measured: measured.at_s):
            visit = {measured.station_hz: measured for measured in group}
            car.greet(
                wire.Hello(role="mobile", receiver="car", host_s=at_s, echo_s=at_s, downlink_kbps=kbps), at_s
            )
            coded = CodedVisit(HEADER, tuple(map(_coded, visit.values())))
            for _, frames in broadcast.messages(coded, {b"": car}, at_s):
                brought += [visit[station.station_hz] for station in wire.decode(frames).stations]
                bits += 8 * sum(map(len, frames))
        while waiting and waiting[0].utc_s <= scene.start_unix_s + epoch.to_s:
            engine.feed(waiting[0])
            plan.add_report(waiting.popleft(), epoch.to_s)
        fix = engine.locate(replace(epoch, measurements=brought, shared={m.station_hz for m in brought})).fix
        plan.add_fix(fix, not monitor.has_strayed(utc_of(fix) or 0.0), epoch.to_s)
        yield replace(
            scored(scene, fix), link=LinkReport(server="", rate=rate, kbps=bits // 1000, used_mb=0.0)
        )
