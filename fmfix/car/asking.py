"""Ask a server for its site and its clock, for commands that take an invitation in place of a site file."""

import time
from dataclasses import dataclass
from pathlib import Path

import zmq

from fmfix.car.notes import Setting, unpacked
from fmfix.files.keys import is_invitation, read_invitation
from fmfix.files.site import read_site
from fusion.site import Site
from hardware.errors import InputError
from receiver import wire
from receiver.link import Link
from receiver.schedule import Schedule

PATIENCE_S = 15.0  # a keyed handshake takes five round trips, which may be 1.5 s each
PLANS = 4  # after this many, the server knows this host's clock


@dataclass(frozen=True, slots=True)
class SiteAnswer:
    site: Site
    utc_shift_s: float  # add it to this host's steady clock to get UTC, as the server has it if there is one
    schedule: Schedule | None = None  # by which the server's reference hops


def site_or_invitation(path: Path) -> SiteAnswer:
    if not is_invitation(path):
        return SiteAnswer(read_site(path), time.time() - time.perf_counter())
    invitation, context = read_invitation(path), zmq.Context()
    try:
        link = Link(context, invitation.endpoint, invitation.keys)
        answer = _ask(link, invitation.name)
        link.close(500)
    finally:
        context.destroy(0)
    if answer is None:
        raise InputError(
            f"{path}: its server {invitation.server} gave no site ({link.remark.partition('. Still')[0]});"
            " try again with a link, or name a copy of the site file"
        )
    return answer


def _ask(link: Link, name: str) -> SiteAnswer | None:
    hello = wire.Hello(role="mobile", receiver=name, host_s=0.0, setting_id=0, visiting=True)
    setting, plans, until_s = None, set(), time.monotonic() + PATIENCE_S
    while time.monotonic() < until_s and not link.remark.startswith("refused"):
        link.socket.poll(20)
        link.exchange(hello)
        for note in link.notes:
            setting = unpacked(note.body, Setting) if note.kind == "setting" else setting
        if plan := link.plan:
            plans.add(plan.sent_s)
            if setting and len(plans) >= PLANS and plan.clock_s:
                shift_s = plan.clock_s + plan.utc_lead_s
                return SiteAnswer(setting.site, shift_s, Schedule(plan.centres_hz, plan.dwell_s))
    return None
