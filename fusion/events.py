"""What the engine is fed. A log keeps the same events, so that a replay gives the same fixes."""

from dataclasses import dataclass

from fusion.gps import GpsReport, Lessons
from receiver.block import Batch, Header
from receiver.coding.frame import CodedVisit, VisitHeader

TICK_S = 0.1


@dataclass(frozen=True, slots=True)
class Tick:
    """The server's word that time has passed, and who is connected. Silence cannot be seen in blocks."""

    monotonic_s: float  # the clock of the blocks' times: UTC at the start, and never stepped
    utc_s: float
    reference: str | None  # "" if all is well, its trouble if not, None if it is not connected
    mobiles: dict[str, str | None]  # likewise; one that is not listed is forgotten
    coded: bool = False  # the reference is heard, although this engine is not fed its signal
    cars: int = 0  # how many mobiles compute their own fixes, and are not listed

    @property
    def utc_lead_s(self) -> float:
        """How far the wall clock has been set since the blocks' clock began."""
        return round(self.utc_s - self.monotonic_s, 2)


Signal = Batch | CodedVisit
Event = Signal | Tick | GpsReport | Lessons


def header_of(signal: Signal) -> Header | VisitHeader:
    return signal.header if isinstance(signal, CodedVisit) else signal[0].header


def end_time_s(signal: Signal) -> float:
    """On the blocks' clock. An undated signal counts from zero."""
    header = header_of(signal)
    start_s = header.index / header.rate_hz if header.time_s is None else header.time_s
    return start_s + header.count / header.rate_hz
