"""Keep what is slow to simulate in the temporary folder. Delete it after a change to the simulator."""

import hashlib
import pickle
import tempfile
from pathlib import Path

import msgspec

KEPT = Path(tempfile.gettempdir()) / "fmfix-trips"


def digest(value):
    return hashlib.sha256(msgspec.json.encode(value)).hexdigest()[:16]


def kept(name, make):
    KEPT.mkdir(mode=0o700, exist_ok=True)
    if not (path := KEPT / name).exists():
        path.with_suffix(".part").write_bytes(pickle.dumps(make()))
        path.with_suffix(".part").replace(path)
    return pickle.loads(path.read_bytes())
