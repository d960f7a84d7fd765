"""Files that fmfix does not read, known by their first bytes, so that they are not taken for raw samples."""

import re
from pathlib import Path

from hardware.errors import InputError

EXPORT = "save the samples with numpy.save, or as raw cf32"
FORMS = (
    (
        rb"MATLAB \d",
        "a MATLAB file; export its samples there with fwrite(f, [real(x(:)) imag(x(:))].', 'float32'),"
        " and read that as cf32",
    ),
    (rb"\x89HDF\r\n", f"an HDF5 file, such as Digital RF writes; {EXPORT}"),
    (rb"TDSm", f"a TDMS file of LabVIEW's; {EXPORT}"),
    (rb"BLUE(EEEI|IEEE)", f"a MIDAS BLUE file; {EXPORT}"),
    (
        rb"[\x07\x09]\x07\x02\x00\x04strt",
        "a GNU Radio file with metadata in it; write it with a plain File Sink",
    ),
    (rb"ZIQ_", "a ZIQ file of SatDump's; convert it there to cs16 or cf32"),
    (rb"fLaC", "a FLAC file; if it holds IQ, decode it to WAV with flac -d"),
    (
        rb"OggS\x00|ID3[\x02-\x04]\x00",
        "compressed sound, which is demodulated; fmfix needs IQ, so record the baseband",
    ),
    (rb"PK\x03\x04|\x1f\x8b\x08|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd", "compressed; unpack it first"),
)


def refuse_foreign(path: Path, opening: bytes) -> None:
    for pattern, remedy in FORMS:
        if re.match(pattern, opening, re.DOTALL):
            raise InputError(f"{path}: is {remedy}")
