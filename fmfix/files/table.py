"""Tables, however a spreadsheet saved them: any separator, either decimal mark, a title on top."""

import csv
import logging
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NoReturn

from fmfix.files.text import degrees, number
from hardware.errors import InputError

log = logging.getLogger(__name__)

SEPARATORS = ",;\t| "
TITLE_ROWS, SAMPLE_ROWS = 50, 20_000
Header = Callable[[list[str]], list[str | None]]  # the column that each heading stands for
Row = tuple[int, dict[str, str]]  # its line, and its cells by column


def cells_of(path: Path, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(
        (line[0] for line in re.finditer(r".*\n|.+", text)),
        delimiter=separator,
        skipinitialspace=separator != "\t",
    )
    try:
        for cells in reader:
            yield reader.line_num, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise InputError(f"{path}: line {reader.line_num}: {error}; check its quotation marks") from None


def _decimal_comma(rows: Sequence[Row], columns: Sequence[str], separator: str) -> bool | None:
    """Judged by the numbers that can be read in only one way."""
    marks = set()
    for _, cells in rows:
        for column in columns:
            text = cells.get(column, "")
            if not re.fullmatch(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*", text):
                marks.update(re.findall(r"\d([.,])\d+$", text))
    return marks == {","} if len(marks) == 1 else False if separator == "," and not marks else None


@dataclass(frozen=True, slots=True)
class Table:
    path: Path
    columns: dict[str, str]  # each with its heading
    rows: list[Row]
    decimal_comma: bool | None
    more: Iterable[Row] = ()  # of a long table, the rows not yet read

    def fail(self, row: Row, fault: str) -> NoReturn:
        raise InputError(f"{self.path}: line {row[0]}: {fault}")

    def text(self, row: Row, column: str) -> str:
        return row[1].get(column) or self.fail(row, f"{column} is empty; fill it in, or delete the line")

    def number(self, row: Row, column: str, unit: str = "m") -> float:
        text = self.text(row, column)
        try:
            if not self.decimal_comma and len(text) < 30 and text.replace(".", "", 1).isdecimal():
                return float(text)  # the usual case, which is worth a short way in a million rows
            return number(text.lower().removesuffix(unit), self.decimal_comma)
        except ValueError:
            self.fail(row, f"{column} is {text[:40]!r}; write a plain number")

    def degrees(self, row: Row, axis: str) -> float:
        parts = [self.text(row, axis), *(row[1].get(f"{axis}_{part}", "") for part in ("min", "sec", "side"))]
        try:
            return degrees(" ".join(parts).strip(), axis)
        except ValueError as error:
            self.fail(row, str(error))


def squashed(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def by_names(names: Mapping[str, str]) -> Header:
    """`names` gives each column's other headings."""
    known = {squashed(name): column for column, others in names.items() for name in (*others.split(), column)}
    return lambda cells: [known.get(squashed(cell)) for cell in cells]


def read_table(
    path: Path,
    text: str,
    columns_of: Header,
    needs: Sequence[Sequence[str]],
    numeric: Sequence[str],
    remedy: str = "",
    long: bool = False,
) -> Table:
    """The header is the first row that meets one of `needs`. A `long` table is not held in memory."""
    for separator in SEPARATORS:
        lines = cells_of(path, text, separator)
        for _, heading in islice(lines, TITLE_ROWS):
            header = columns_of(heading)
            if any(set(need) <= set(header) for need in needs):
                more = _rows(path, lines, heading, header)
                rows = list(islice(more, SAMPLE_ROWS if long else None))
                if rows and not re.search(r"\d", "".join(rows[0][1].get(c, "") for c in numeric)):
                    log.warning(
                        "%s: line %d has no numbers; passed over as a row of units", path, rows.pop(0)[0]
                    )
                if not rows:
                    raise InputError(f"{path}: has a header and no rows; add them")
                columns = {c: text for c, text in reversed(list(zip(header, heading, strict=True))) if c}
                return Table(path, columns, rows, _decimal_comma(rows, numeric, separator), more)
    raise InputError(
        f"{path}: no header found; name the columns {' or '.join(','.join(need) for need in needs)} in its"
        f" first row{remedy}"
    )


def _rows(
    path: Path, lines: Iterator[tuple[int, list[str]]], heading: list[str], header: list[str | None]
) -> Iterator[Row]:
    places = {column: place for place, column in reversed(list(enumerate(header))) if column}
    for line, cells in lines:
        filled = len(cells) - cells.count("")
        if not filled or cells == heading or (filled == 1 and cells[0][:1] == "#"):
            continue
        if filled == 1:
            log.warning("%s: line %d holds only %r; passed over as a remark", path, line, "".join(cells)[:40])
        elif any(cells[len(header) :]):
            raise InputError(
                f"{path}: line {line}: has more cells than the header; put quotation marks around any that"
                " holds the separator"
            )
        else:
            yield line, {column: cells[place] for column, place in places.items() if place < len(cells)}
