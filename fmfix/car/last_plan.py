"""What the server last told this car, kept so that a drive can begin without a link."""

import time
from contextlib import suppress

import msgspec
from msgspec.structs import replace

from fmfix.files.lessons import state_path
from fmfix.files.writing import write_whole
from hardware.errors import InputError
from receiver.wire import Plan


class _Told(msgspec.Struct):
    fmfix_plan: int  # the version
    plan: Plan
    setting: bytes  # the body of its note


class LastPlan:
    """It is only a copy of what the server has, so a file that cannot be read or written is passed over."""

    def __init__(self, public_key: bytes) -> None:
        """There is one for each invitation."""
        self._path = state_path("plan", public_key)

    def read(self) -> tuple[Plan, bytes] | None:
        """The plan hops and dates by this host's own clock, which must stand in for the server's."""
        try:
            told = msgspec.json.decode(self._path.read_bytes(), type=_Told)
        except (OSError, msgspec.DecodeError, UnicodeDecodeError):
            return None
        clock_s = time.time() - time.perf_counter()
        return replace(told.plan, play=False, shift_s=clock_s, clock_s=clock_s, utc_lead_s=0.0), told.setting

    def write(self, plan: Plan, setting: bytes) -> None:
        with suppress(OSError, InputError):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            write_whole({self._path: msgspec.json.encode(_Told(1, plan, setting))})
