"""What `replay` and `calibrate` read: two recordings, or a server's log."""

from collections.abc import Generator
from dataclasses import dataclass
from pathlib import Path

from fmfix.files.block_log import LogReader
from fmfix.files.truth import Truth
from fmfix.playback import replaying
from fmfix.playback.diagnosis import why_no_match
from fmfix.playback.zones import comparable_times
from fusion.engine import Engine, Settings, Tick
from fusion.fix import Fix
from fusion.site import Site
from hardware.captures.recording import Recording
from hardware.errors import InputError
from receiver.bandpass import Bandpass
from receiver.block import Batch


@dataclass(slots=True)
class RecordedPair:
    site: Site
    reference: Recording
    mobile: Recording
    band: Bandpass
    settings = Settings()
    share: float = 0.0

    @property
    def paths(self) -> list[Path]:
        return [self.reference.path, self.mobile.path]

    def settle_times(self, search_s: float, truth: Truth | None = None) -> None:
        logged_s = None if truth is None or truth.times_s is None else (truth.times_s[0], truth.times_s[-1])
        self.reference, self.mobile = comparable_times(self.reference, self.mobile, search_s, logged_s)

    def fixes(self, engine: Engine) -> Generator[Fix, None, None]:
        timing = engine.settings.timing
        batches = replaying.recorded_batches(
            self.site.stations_hz, self.reference, self.mobile, self.band, timing
        )
        return replaying.fixes_of(engine, self._counted(batches))

    def _counted(self, batches: Generator[Batch, None, None]) -> Generator[Batch | Tick, None, None]:
        try:
            for batch in batches:
                if (header := batch[0].header).role == "reference":
                    self.share = min(
                        1.0, (header.index + header.count) / header.rate_hz / self.reference.seconds
                    )
                yield batch
        finally:
            batches.close()

    def explain_no_match(self, settings: Settings) -> str:
        return why_no_match(self.site.stations_hz, self.reference, self.mobile, settings.timing.search_s)


class Logged:
    def __init__(self, site: Site, path: Path) -> None:
        self._reader, self.paths = LogReader(path), [path]
        self.settings = self._reader.opening.settings
        for station in site.stations:
            if station.frequency_hz not in self._reader.opening.stations_hz:
                raise InputError(
                    f'{path}: station "{station.name}" is not in the log; leave it out of the site file'
                )

    @property
    def share(self) -> float:
        return self._reader.share

    def settle_times(self, search_s: float, truth: Truth | None = None) -> None:
        """A log's times are all the server's, and in UTC."""

    def fixes(self, engine: Engine) -> Generator[Fix, None, None]:
        return replaying.fixes_of(engine, self._reader.events(), from_peers=True)

    def explain_no_match(self, settings: Settings) -> str:
        return f"{self.paths[0]}: the two receivers never heard the same signal; run fmfix doctor on each"
