"""Hand each fix to all the readouts, and write a format to standard output or to a file."""

import logging
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from io import FileIO
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from fmfix.files.writing import draft_of, set_aside, write_whole
from fmfix.readout.formats import Format
from fmfix.sensors.gps_lines import GpsLine
from fusion.fix import Fix
from fusion.navigation.roads import RoadMap
from fusion.site import Site
from hardware.captures.sigmf_writer import write_all, write_before_closing
from hardware.errors import InputError

log = logging.getLogger(__name__)

if TYPE_CHECKING:
    from fmfix.readout.panel import LivePanel
    from fmfix.readout.web import Web


class Readout(Protocol):
    def show(self, fix: Fix) -> None: ...

    def close(self) -> None: ...


class Hub:
    def __init__(self) -> None:
        self.readouts: list[Readout] = []
        self.panel: LivePanel | None = None
        self.maps: list[Web] = []
        self.exit_code = 1  # until there is a fix
        self.guides: list[Callable[[GpsLine], None]] = []  # those that pass a sound GPS's places on
        self.nmea_ports: list[int] = []
        self._lock = threading.Lock()  # a GPS's reports come from another thread

    def learn(self, site: Site, interval_s: float) -> None:
        for web in self.maps:
            web.learn(site, interval_s)

    def learn_roads(self, roads: RoadMap | None) -> None:
        for web in self.maps:
            web.roads = roads

    def mark(self, **facts: bool) -> None:
        for web in self.maps:
            web.mark(**facts)

    def show(self, fix: Fix) -> None:
        if fix.status == "ok":
            self.exit_code = 0
        with self._lock:
            for readout in self.readouts:
                readout.show(fix)

    def show_gps(self, line: GpsLine) -> None:
        with self._lock:
            for guide in self.guides:
                guide(line)


def is_rewritable(path: Path | None) -> bool:
    return path is not None and (path.is_file() or not path.exists())


class Output:
    """A file has its closing after every entry, so it is valid however the run ends."""

    def __init__(self, form: Format, path: Path | None) -> None:
        self._form, self._path, self._in_place = form, path, is_rewritable(path)
        self._end, self._closing = len(form.opening.encode()), form.closing.encode()
        if path and self._in_place:
            write_whole({path: form.opening + form.closing})
        self._file = FileIO(path, "r+" if self._in_place else "w") if path else None
        if not self._in_place:
            self._write(form.opening)

    def _write(self, text: str) -> None:
        if self._file is None:
            sys.stdout.write(text)
            sys.stdout.flush()
            return
        data, ending = text.encode(), self._form.closing.encode()
        try:
            if self._in_place:
                write_before_closing(self._file, self._end, data, ending, self._closing)
            else:
                write_all(self._file, data)
        except OSError as error:
            raise InputError.of_file(error, self._path) from error
        self._end, self._closing = self._end + len(data), ending

    def show(self, fix: Any) -> None:
        self._write(self._form.entry(fix))

    def close(self) -> None:
        if not self._in_place:
            self._write(self._form.last_words())
        if self._file:
            self._file.close()
        if self._path and self._in_place and (text := self._form.in_order()):
            write_whole({self._path: text})


class LiveOutput:
    """A trip cannot be made again, so an earlier one is kept. A full disk ends only this output."""

    def __init__(self, form: Format, path: Path | None) -> None:
        self._path = path
        self._output: Output | None = None
        with self._outlasting_the_disk():
            if path and (aside := set_aside(path)):
                log.info("%s: the earlier file is kept as %s", path, aside)
            self._output = Output(form, path)

    @contextmanager
    def _outlasting_the_disk(self) -> Iterator[None]:
        try:
            yield
        except (InputError, OSError) as error:
            if isinstance(error, BrokenPipeError) and self._path is None:
                raise
            fault = error if isinstance(error, InputError) else InputError.of_file(error, self._path)
            log.warning("%s. Going on without this output", fault)
            self._output = None

    def show(self, fix: Any) -> None:
        with self._outlasting_the_disk():
            if self._output:
                self._output.show(fix)

    def close(self) -> None:
        with self._outlasting_the_disk():
            if self._output:
                self._output.close()


@contextmanager
def open_output(form: Format, path: Path | None, repeatable: bool) -> Iterator[Output | LiveOutput]:
    """A `repeatable` run, such as a replay, leaves an older file in place until it has ended well."""
    with ExitStack() as stack:
        if path and repeatable and path.is_file():
            path = stack.enter_context(draft_of(path))
        yield stack.enter_context(closing(Output(form, path) if repeatable else LiveOutput(form, path)))
