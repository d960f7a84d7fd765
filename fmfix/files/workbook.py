"""The tables in an Excel workbook, a zip or a dBase file, each as the text of a CSV file."""

import csv
import io
import struct
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from xml.etree.ElementTree import ParseError

from hardware.errors import InputError

LIMIT_MB = 100  # unpacked
TABLES = (".xlsx", ".xlsm", ".csv", ".txt", ".tsv", ".dbf", ".dat")


def is_zip(raw: bytes) -> bool:
    return raw.startswith(b"PK\3\4")


def is_dbase(raw: bytes) -> bool:
    """Such a file opens with its version, and the year, month and day of its last change."""
    return len(raw) > 64 and raw[0] in (0x03, 0x83, 0x30) and 1 <= raw[2] <= 12 and 1 <= raw[3] <= 31


def dbase_as_csv(path: Path, raw: bytes) -> str:
    """Canada's ISED publishes its list in this form."""
    from dbfread import DBF

    with tempfile.TemporaryDirectory() as folder, suppress(ValueError, struct.error):
        (copy := Path(folder) / "table.dbf").write_bytes(raw)  # the original may lie in a zip
        table = DBF(copy, "latin-1", raw=True, ignore_missing_memofile=True)
        if len(raw) >= table.header.headerlen + table.header.numrecords * table.header.recordlen:
            rows = ([cell.decode("latin-1").strip(" \0") for cell in row.values()] for row in table)
            csv.writer(text := io.StringIO(), lineterminator="\n").writerows([table.field_names, *rows])
            return text.getvalue()
    raise InputError(f"{path}: is a dBase table that is cut off or damaged; download it again")


def _sheets(raw: bytes) -> Iterator[tuple[str, bytes]]:
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles, which do not matter here
        for sheet in openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # many programs state them wrongly
            text = io.StringIO()
            csv.writer(text).writerows(sheet.iter_rows(values_only=True))
            yield sheet.title, text.getvalue().encode()


def tables_in(path: Path, raw: bytes, nested: bool = False) -> list[tuple[str, bytes]]:
    """With the name of each sheet or file."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(raw))
        if sum(member.file_size for member in archive.infolist()) > LIMIT_MB << 20:
            raise InputError(f"{path}: unpacks to over the limit of {LIMIT_MB} MB; save the one table as CSV")
        if "xl/workbook.xml" in (names := archive.namelist()):
            return list(_sheets(raw))
        found = []
        for name in names:
            if name.lower().endswith(TABLES) and "/._" not in "/" + name and not nested:
                content = archive.read(name)
                found += tables_in(path, content, nested=True) if is_zip(content) else [(name, content)]
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, ParseError, KeyError, ValueError, RuntimeError, OSError) as error:
        raise InputError(
            f"{path}: is not a whole workbook or zip file ({error}); download it again"
        ) from None
    if not found:
        raise InputError(f"{path}: holds no Excel workbook or text table; save the table as .xlsx or CSV")
    return found
