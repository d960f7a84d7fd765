"""All that the engine made of one epoch, for those who want more than the fix."""

from collections.abc import Callable
from dataclasses import dataclass

from fusion.bias import Calibration
from fusion.export import Observation, observations
from fusion.fix import Fix
from fusion.measurement import Epoch
from fusion.position.outcome import Outcome
from fusion.ranging.ranger import DelaySpectrum
from fusion.site import Geometry
from fusion.stages import Stages


@dataclass(frozen=True, slots=True)
class EpochResult:
    """Its methods ask the mobile's stages, so they must be called before the engine is fed again."""

    fix: Fix
    utc_s: float | None  # of the fix
    epoch: Epoch  # with the site's stations only
    outcome: Outcome
    calibration: Calibration
    geometry: Geometry
    stages: Stages

    def observations(self) -> list[Observation]:
        return observations(self.geometry, self.fix, self.outcome, self.calibration, self.stages.doppler_hz)

    def delay_spectra(self) -> list[DelaySpectrum]:
        return self.stages.delay_spectra(self.outcome.at_s)


Watcher = Callable[[EpochResult], None]
