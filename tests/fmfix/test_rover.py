from collections import deque
from contextlib import closing
from types import SimpleNamespace

from msgspec.structs import replace

from fmfix.car.notes import Setting, packed
from fmfix.car.rover import Rover, RoverOptions
from fmfix.files.site import read_site
from fmfix.readout.hub import Hub
from receiver import wire


def test_the_engine_waits_until_the_server_has_timed_the_cars_clock(pair, tmp_path):
    """Its log is opened when it starts."""
    note = wire.Note(kind="setting", body=packed(Setting(site := read_site(pair[0]), 1.0)))
    work = {
        "stations_hz": site.stations_hz,
        "centres_hz": (99e6,),
        "dwell_s": 0.25,
        "if_hz": 10.7e6,
        "rate_hz": 4e5,
    }
    plan = wire.Plan(**work, sent_s=0.0, computing=True)
    link = SimpleNamespace(notes=deque([note]), visits=deque(), plan=plan)
    with closing(Rover(Hub(), RoverOptions("car", private=True, log_path=tmp_path / "log"))) as rover:
        rover.follow(link, "")
        assert not (tmp_path / "log").exists()
        link.plan = replace(plan, clock_s=1.7e9)
        rover.follow(link, "")
        assert (tmp_path / "log").exists()
