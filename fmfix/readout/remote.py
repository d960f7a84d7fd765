"""The readout of a mobile, whose fixes come back from the server."""

import time
import zlib
from dataclasses import dataclass

import msgspec

from fmfix.readout.hub import Hub
from fusion.fix import Fix, iso_time
from fusion.site import Site
from receiver.link import Link
from receiver.wire import Note

LATE_S = 2.0  # a fix that took longer to come is no longer where the mobile is
LARGEST_BYTES = 1 << 20


@dataclass(frozen=True, slots=True)
class Setting:
    """What a mobile's map needs."""

    site: Site
    interval_s: float


def packed(value: Fix | Setting) -> bytes:
    return zlib.compress(msgspec.json.encode(value))


class Remote:
    def __init__(self, hub: Hub, name: str) -> None:
        self._hub, self._name = hub, name
        self._interval_s, self._elapsed_s = 1.0, 0.0
        self._due_s = time.perf_counter() + LATE_S
        self.setting_id = 0

    def follow(self, link: Link) -> None:
        """Show what has come. Where nothing has, say why, as often as fixes would come."""
        now_s = time.perf_counter()
        while link.notes:
            try:
                self._take(link.notes.popleft(), now_s)
            except (zlib.error, msgspec.DecodeError):
                continue  # of a later fmfix; the silence is reported below
        if now_s > self._due_s:
            self._due_s, self._elapsed_s = now_s + self._interval_s, self._elapsed_s + self._interval_s
            reason = "the link to the server is down" + f" ({link.remark})" * link.remark.startswith(
                "refused"
            )
            if link.plan and not link.plan.sends_fixes:
                reason = "this server sends no fixes back; upgrade its fmfix"
            elif link.plan:
                reason = "the link to the server has stalled"
            self._hub.show(
                Fix(
                    status="no_fix",
                    reason=reason,
                    mobile=self._name,
                    time=iso_time(time.time()),
                    elapsed_s=round(self._elapsed_s, 3),
                )
            )

    def _take(self, note: Note, now_s: float) -> None:
        text = zlib.decompressobj().decompress(note.body, LARGEST_BYTES)
        if note.kind == "setting":
            setting = msgspec.json.decode(text, type=Setting)
            self.setting_id, self._interval_s = zlib.crc32(note.body), setting.interval_s
            self._hub.learn(setting.site, setting.interval_s)
        elif note.kind == "fix" and now_s - note.host_s < LATE_S:
            fix = msgspec.json.decode(text, type=Fix)
            self._due_s, self._elapsed_s = now_s + self._interval_s + LATE_S / 2, fix.elapsed_s
            self._hub.show(fix)
