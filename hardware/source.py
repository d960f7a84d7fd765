"""What every source of samples looks like to the rest of fmfix."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

DEFAULT_RATE_HZ = 2_400_000.0  # the most that ordinary USB hosts carry without loss
SETTLE_S = 0.020  # a synthesizer locks within about 15 ms of a retune
BYTE_ZERO = 127.5


@dataclass(frozen=True, slots=True)
class Chunk:
    """Consecutive samples of one tuning."""

    iq: np.ndarray  # (n, 2): uint8 around BYTE_ZERO, or float32 around zero
    index: int  # of the first sample, counted through every retune
    centre_hz: float
    tuning: int  # goes up wherever the carrier's phase starts anew
    time_s: float | None  # the host's clock at the first sample
    settled: bool = True  # False within the guard after a retune
    lost: int = 0  # samples known or reckoned to be lost since the start
    gain_db: float = 0.0  # of the tuner, from any fixed level


class Source(Protocol):
    """A stream of chunks."""

    @property
    def rate_hz(self) -> float: ...

    @property
    def span_hz(self) -> tuple[float, float]:
        """The offsets from a chunk's centre that hold signal."""

    @property
    def centres_hz(self) -> tuple[float, ...]: ...

    def chunks(self) -> Iterator[Chunk]: ...


@dataclass(frozen=True, slots=True)
class Delivery:
    """One buffer from a tuner."""

    iq: np.ndarray  # (n, 2) uint8
    arrived_s: float  # time.perf_counter()
    skipped: int = 0  # samples dropped just before it, where their number is known


class Tuner(Protocol):
    """A radio that streams and can be retuned meanwhile. Failures raise DeviceError."""

    rate_hz: float
    guard_s: float  # how long after `tune` returns the samples may still be unsettled
    gains_db: tuple[float, ...]
    driver: str  # the library and the chip, which decide the delay across the band; empty if unknown

    def tune(self, centre_hz: float, gain_db: float) -> None: ...

    def read(self, timeout_s: float) -> Delivery | None: ...

    def close(self) -> None: ...


def to_complex(iq: np.ndarray) -> np.ndarray:
    """A chunk's samples as complex64."""
    pairs = iq.astype(np.float32)
    if iq.dtype == np.uint8:
        pairs -= np.float32(BYTE_ZERO)
    return pairs.view(np.complex64)[:, 0]
