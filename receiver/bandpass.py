"""The intermediate frequency, and the rate at which it is sampled."""

import math
from dataclasses import dataclass

CHANNEL_HZ = 200e3
MAX_RATE_HZ = 2e6


def alias_hz(if_hz: float, rate_hz: float) -> float:
    """Where sampling puts the IF. Negative: the spectrum is mirrored."""
    return if_hz - round(if_hz / rate_hz) * rate_hz


def working_rates_hz(if_hz: float) -> list[tuple[float, float]]:
    """The ranges of rates that keep the channel clear of its own images."""
    low_hz, high_hz = if_hz - CHANNEL_HZ / 2, if_hz + CHANNEL_HZ / 2
    ranges = (
        (2 * high_hz / zone, min(MAX_RATE_HZ, 2 * low_hz / (zone - 1)) if zone > 1 else MAX_RATE_HZ)
        for zone in range(1, math.floor(high_hz / CHANNEL_HZ + 1e-9) + 1)
    )
    return [(low, high) for low, high in ranges if low <= high]


@dataclass(frozen=True, slots=True)
class Bandpass:
    if_hz: float = 10.7e6
    rate_hz: float = 400e3

    def __post_init__(self) -> None:
        if not CHANNEL_HZ / 2 <= self.if_hz <= 200e6:
            raise ValueError(f"an IF of {self.if_hz / 1e6:g} MHz is outside 0.1 to 200 MHz; 10.7 is usual")
        ranges = working_rates_hz(self.if_hz)
        if any(low <= self.rate_hz <= high for low, high in ranges):
            return
        whole = [(math.ceil(low), math.floor(high)) for low, high in ranges if math.ceil(low) <= high]
        below = [high for _, high in whole if high < self.rate_hz]
        above = [low for low, _ in whole if not low < self.rate_hz]
        nearest = " and ".join(str(rate) for rate in sorted(below)[-1:] + sorted(above)[:1])
        fault = "is over the limit of 2 MS/s" if self.rate_hz > MAX_RATE_HZ else "would alias"
        raise ValueError(
            f"an IF of {self.if_hz / 1e6:g} MHz sampled at {self.rate_hz:.0f} S/s {fault}; "
            f"the nearest rates that work: {nearest} S/s"
        )
