"""CURVE key files, in ZeroMQ's own certificate format."""

import os
import re
from pathlib import Path

import zmq

from fmfix.files.text import read_text
from hardware.errors import InputError


def key_paths(name: Path) -> tuple[Path, Path]:
    return Path(f"{name}.key"), Path(f"{name}.key_secret")


def write_keys(name: Path) -> None:
    public, secret = (key.decode() for key in zmq.curve_keypair())
    text = f'metadata\n    fmfix-version = "1"\ncurve\n    public-key = "{public}"\n'
    public_path, secret_path = key_paths(name)
    secret_path.unlink(missing_ok=True)  # so that it is made with its own permissions
    with open(secret_path, "x", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
        file.write(f'# fmfix secret key. Keep it on its own machine.\n{text}    secret-key = "{secret}"\n')
    public_path.write_text(f"# fmfix public key. Copy it to the other end.\n{text}")


def read_key(path: Path, kind: str) -> bytes:
    """`kind` is "public" or "secret"."""
    if found := re.search(
        rf"{kind}-key\s*=\s*[\"']([-0-9a-zA-Z.:+=^!/*?&<>()\[\]{{}}@%$#]{{40}})[\"']", read_text(path, 1)
    ):
        return found[1].encode()
    raise InputError(
        f"{path}: holds no {kind} key; name the .key{'_secret' * (kind == 'secret')} file that fmfix keygen"
        " wrote"
    )


def allowed_keys(paths: list[Path]) -> set[bytes]:
    """The public keys in these files and folders."""
    files = [file for path in paths for file in (sorted(path.glob("*.key")) if path.is_dir() else [path])]
    if not files:
        raise InputError(f"{paths[0]}: holds no .key files; copy each receiver's there")
    return {read_key(file, "public") for file in files}
