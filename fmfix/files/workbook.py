"""The tables in an Excel workbook or a zip file, each as the text that a CSV file of it would have."""

import csv
import io
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import ParseError

from hardware.errors import InputError

LIMIT_MB = 100  # unpacked
TABLES = (".xlsx", ".xlsm", ".csv", ".txt", ".tsv", ".dbf", ".dat")


def is_zip(raw: bytes) -> bool:
    return raw.startswith(b"PK\3\4")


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
