"""Code and decode the reference's blocks. These are pure functions."""

import math
from dataclasses import dataclass

import numpy as np

from receiver.block import Batch, Block, Figures, Header, quantize
from receiver.coding import ans, entropy
from receiver.coding.frame import ANS_CODEC, CodedStation, CodedVisit, DamagedFrame, VisitHeader
from receiver.coding.transform import AMPLITUDE, PHASE, Coefficients, Cut, analyse, synthesize

# Design:
# At a coarseness of 1, the coding error is 8 dB under the station's own noise, or 30 dB under its carrier.
UNDER_NOISE = 6.3
LEAST_ERROR = 5e-4  # in each of the amplitude and the phase
OVER_NOISE = 1.5  # a group with less power than this many times the noise holds nothing that the mobile hears


@dataclass(frozen=True, slots=True)
class Analysed:
    """One station of one visit, ready to be coded at any coarseness."""

    header: Header
    figures: Figures
    coefficients: Coefficients
    powers: np.ndarray  # row, group
    noise: float  # the power of a coefficient that holds nothing else

    @classmethod
    def of(cls, block: Block, figures: Figures) -> "Analysed":
        header = block.header
        coefficients = analyse(block.samples, Cut.of(header.count, header.rate_hz, header.if_hz))
        powers = entropy.group_powers(coefficients.values)
        return cls(header, figures, coefficients, powers, float(np.median(powers[AMPLITUDE])))

    def rounding(self, coarseness: float) -> tuple[float, int]:
        """The step, and the least level that is sent."""
        step = math.sqrt(12 * coarseness * max(self.noise / UNDER_NOISE, LEAST_ERROR))
        step = max(step, 8 * math.sqrt(self.powers.max()) / entropy.MOST_STEPS)
        noise_level = math.ceil(math.log2(OVER_NOISE * self.noise / step**2 + 1e-30))
        return step, max(noise_level, entropy.LEAST_CODED_LEVEL)

    def bits(self, coarseness: float) -> float:
        """About how many it will take: the entropy of rounded Gaussian values, and of the levels."""
        step, least_level = self.rounding(coarseness)
        sent = entropy.sent_groups(entropy.levels_of(self.powers, step), least_level)
        each = 0.5 * np.log2(1 + 2 * np.pi * np.e * self.powers / step**2)
        return (
            float((each * sent).sum(axis=0) @ entropy.group_sizes(self.coefficients.values.shape[1]))
            + 2 * sent.size
        )


def encode_station(station: Analysed, coarseness: float) -> CodedStation:
    header, coefficients = station.header, station.coefficients
    step, least_level = station.rounding(coarseness)
    payload = entropy.pack(coefficients.values, entropy.levels_of(station.powers, step), step, least_level)
    return CodedStation(
        station_hz=header.station_hz,
        if_hz=header.if_hz,
        figures=station.figures,
        amplitude=coefficients.amplitude * header.scale,
        radians_per_sample=coefficients.radians_per_sample,
        step=step,
        least_level=least_level,
        payload=payload,
    )


def _decoded_samples(station: CodedStation, visit: VisitHeader) -> np.ndarray:
    """With a mean amplitude of one."""
    if not station.amplitude:
        return np.zeros(visit.count, np.float32)
    cut = Cut.of(visit.count, visit.rate_hz, station.if_hz)
    unpack = ans.unpack if visit.codec == ANS_CODEC else entropy.unpack
    values, levels = unpack(station.payload, cut.bins, station.step, station.least_level)
    # The engine takes the reference's noise out by a method that needs as much of it in the amplitude as in
    # the phase. So where only the phase was sent, the amplitude gets fresh noise. That is as strong as
    # its own noise and the rounding error together.
    sent = entropy.sent_groups(levels, station.least_level)
    variances = (sent[PHASE] & ~sent[AMPLITUDE]) * station.step**2 * (2.0 ** levels[AMPLITUDE] + 1 / 12)
    # Uniform values are quick to draw, and the transform sums them into Gaussian noise.
    noise = np.random.default_rng([visit.index, round(station.station_hz)]).random(cut.bins, np.float32)
    noise -= 0.5
    noise *= np.repeat(np.sqrt(12 * variances).astype(np.float32), entropy.group_sizes(cut.bins))
    values[AMPLITUDE] += noise
    return synthesize(Coefficients(values, 1.0, station.radians_per_sample), cut)


def decode(visit: CodedVisit) -> Batch:
    """Blocks like those that were coded, each with the figures that the reference measured.

    Raises DamagedFrame.
    """
    shared = visit.header
    streams = np.array([_decoded_samples(station, shared) for station in visit.stations])
    if not np.isfinite(streams).all():
        raise DamagedFrame("a coded frame decodes to no numbers")
    samples, scales = quantize(streams)
    return [
        Block(
            Header(
                role="reference",
                receiver=shared.receiver,
                run=shared.run,
                station_hz=station.station_hz,
                centre_hz=shared.centre_hz,
                if_hz=station.if_hz,
                rate_hz=shared.rate_hz,
                index=shared.index,
                count=shared.count,
                time_s=shared.time_s,
                tuning=shared.tuning,
                scale=float(scale) * station.amplitude,
                bits=8,
                lost=shared.lost,
            ),
            row,
            station.figures,
        )
        for station, row, scale in zip(visit.stations, samples, scales, strict=True)
    ]
