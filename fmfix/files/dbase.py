"""dBase tables, in which Canada's ISED publishes its list."""

import csv
import io
import struct
from itertools import accumulate, pairwise
from pathlib import Path

from hardware.errors import InputError

FIELD_BYTES = 32


def is_dbase(raw: bytes) -> bool:
    return (
        len(raw) > 2 * FIELD_BYTES
        and raw[0] in (0x03, 0x83, 0x30)
        and 1 <= raw[2] <= 12
        and 1 <= raw[3] <= 31
    )


def dbase_as_csv(path: Path, raw: bytes) -> str:
    count, start, size = struct.unpack_from("<IHH", raw, 4)
    fields = [raw[at : at + FIELD_BYTES] for at in range(FIELD_BYTES, start - FIELD_BYTES, FIELD_BYTES)]
    fields = [field for field in fields if len(field) == FIELD_BYTES and field[:1].isalpha()]
    edges = list(accumulate((field[16] for field in fields), initial=1))  # each record opens with a flag
    if edges[-1] != size or start + count * size > len(raw):
        raise InputError(f"{path}: is a dBase table that is cut off or damaged; download it again")
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(field[:11].partition(b"\0")[0].decode("latin-1") for field in fields)
    for at in range(start, start + count * size, size):
        record = raw[at : at + size].decode("latin-1")
        if record[0] != "*":  # deleted
            writer.writerow(record[low:high].strip(" \0") for low, high in pairwise(edges))
    return text.getvalue()
