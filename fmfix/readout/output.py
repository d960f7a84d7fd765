"""Write a format to standard output or to a file."""

import sys
from io import FileIO
from pathlib import Path

from fmfix.readout.formats import Format
from fusion.fix import Fix
from hardware.captures.sigmf_writer import write_all, write_before_closing
from hardware.errors import InputError


class Output:
    """A file has its closing after every fix, so it is valid however the run ends."""

    def __init__(self, form: Format, path: Path | None) -> None:
        self._form, self._path = form, path
        self._file = FileIO(path, "w") if path else None
        self._in_place = path is not None and path.is_file()
        self._end, self._closing = 0, b""
        self._write(form.opening)

    def _write(self, text: str) -> None:
        if self._file is None:
            sys.stdout.write(text)
            sys.stdout.flush()
            return
        data, closing = text.encode(), self._form.closing.encode()
        try:
            if self._in_place:
                write_before_closing(self._file, self._end, data, closing, self._closing)
            else:
                write_all(self._file, data)
        except OSError as error:
            raise InputError.of_file(error, self._path) from None
        self._end, self._closing = self._end + len(data), closing

    def show(self, fix: Fix) -> None:
        self._write(self._form.entry(fix))

    def close(self) -> None:
        if not self._in_place:
            self._write(self._form.closing)
        if self._file:
            self._file.close()
