"""What the engine is fed. A log keeps the same events, so that a replay gives the same fixes."""

from dataclasses import dataclass

from receiver.block import Batch


@dataclass(frozen=True, slots=True)
class Tick:
    """The server's word that time has passed, and who is connected. Silence cannot be seen in blocks."""

    monotonic_s: float  # the clock of the blocks' times: UTC at the start, and never stepped
    utc_s: float
    reference: str | None  # "" if all is well, its trouble if not, None if it is not connected
    mobiles: dict[str, str | None]  # likewise; one that is not listed is forgotten


Event = Batch | Tick
