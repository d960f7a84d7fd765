"""What the engine is fed. A log keeps the same events, so that a replay gives the same fixes."""

from dataclasses import dataclass

from fusion.gps import GpsReport, Lessons
from receiver.block import Batch
from receiver.coding.frame import CodedVisit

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


Event = Batch | CodedVisit | Tick | GpsReport | Lessons
