"""CURVE key files, in ZeroMQ's own certificate format."""

import re
import struct
from pathlib import Path

import zmq
from zmq.utils import z85

from fmfix.files.text import read_text
from fmfix.files.writing import draft_of, write_whole
from hardware.errors import InputError

Z85_KEY = r"[-0-9a-zA-Z.:+=^!/*?&<>()\[\]{}@%$#]{40}"


def is_key(text: str) -> bool:
    """Not all forty characters of Z85 are a key: each five must be a number of 32 bits."""
    try:
        return re.fullmatch(Z85_KEY, text) is not None and len(z85.decode(text.encode())) == 32
    except struct.error:
        return False


def key_paths(name: Path) -> tuple[Path, Path]:
    return Path(f"{name}.key"), Path(f"{name}.key_secret")


def _certificate(public: str) -> str:
    return f'metadata\n    fmfix-version = "1"\ncurve\n    public-key = "{public}"\n'


def public_text(public: str) -> str:
    return f"# fmfix public key. Copy it to the other end.\n{_certificate(public)}"


def write_keys(name: Path) -> None:
    public, secret = (key.decode() for key in zmq.curve_keypair())
    public_path, secret_path = key_paths(name)
    with draft_of(public_path) as draft:
        draft.write_text(public_text(public))
        text = (
            f"# fmfix secret key. Keep it on its own machine.\n{_certificate(public)}    secret-key ="
            f' "{secret}"\n'
        )
        write_whole({secret_path: text}, secret=True)


def read_key(path: Path, kind: str) -> bytes:
    """`kind` is "public" or "secret"."""
    found = re.search(rf"{kind}-key\s*=\s*[\"']({Z85_KEY})[\"']", read_text(path, 1))
    if found and is_key(found[1]):
        return found[1].encode()
    ending = ".key_secret" if kind == "secret" else ".key"
    raise InputError(f"{path}: holds no {kind} key; name the {ending} file that fmfix keygen wrote")


def allowed_keys(paths: list[Path]) -> set[bytes]:
    """The public keys in these files and folders."""
    files = [file for path in paths for file in (sorted(path.glob("*.key")) if path.is_dir() else [path])]
    if not files:
        raise InputError(f"{paths[0]}: holds no .key files; copy each receiver's there")
    return {read_key(file, "public") for file in files}
