"""Make all the fixes of a replay again, each in the light of the others."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from fusion.fix import Fix
from fusion.observable import Observable
from fusion.position.outcome import Outcome
from fusion.reporting import located
from fusion.result import EpochResult
from fusion.site import Geometry
from fusion.smoother import Smoother
from fusion.survey.hunt import Hunt
from fusion.survey.log_clock import Way


@dataclass(frozen=True, slots=True)
class _Note:
    smoother: Smoother | None  # which has taken the epoch, if it had a track
    utc_s: float | None
    sought: Sequence[Observable]


class Retrospect:
    """Let it watch an engine that was made with `smooth`."""

    def __init__(self, geometry: Geometry, way: Way | None = None) -> None:
        self._geometry = geometry
        self._way = way
        self._notes: dict[tuple[str, float], _Note] = {}  # by each fix's mobile and elapsed time

    def watch(self, result: EpochResult) -> None:
        smoother = result.stages.smoother if result.outcome.track else None
        self._notes[result.fix.mobile, result.fix.elapsed_s] = _Note(smoother, result.utc_s, result.sought)

    def smoothed(self, fixes: Iterable[Fix]) -> Iterator[Fix]:
        """`fixes` are those that the engine gave, from its first one on."""
        fixes = list(fixes)
        hunt = Hunt(self._geometry, self._way)
        outcomes: dict[Smoother, Iterator[Outcome]] = {}
        located_again = []
        for fix in fixes:
            note, point_m = self._notes.pop((fix.mobile, fix.elapsed_s), _Note(None, None, ())), None
            if note.smoother is not None:
                outcome = next(outcomes.setdefault(note.smoother, note.smoother.outcomes()))
                hunt.add(fix.mobile, note.sought, outcome, note.utc_s)
                fix, point_m = located(fix, outcome, self._geometry.ground), outcome.point_m
            located_again.append((fix, note.sought, point_m))
        # The transmitters are reported last, so that every fix has the whole hunt's result.
        for fix, sought, point_m in located_again:
            yield replace(fix, transmitters=hunt.reports(sought, point_m))
