"""CURVE keys in ZeroMQ's own certificate format, and invitations.

An invitation holds all that one mobile needs to join one server. The server keeps only its public key.
"""

import logging
import re
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import msgspec
import zmq
from msgspec import Meta, Struct
from msgspec.structs import replace
from zmq.utils import z85

from fmfix.files.text import read_text, read_toml
from fmfix.files.writing import draft_of, write_whole
from hardware.errors import InputError
from receiver.block import Name
from receiver.link import Keys

log = logging.getLogger(__name__)

Z85_KEY = r"[-0-9a-zA-Z.:+=^!/*?&<>()\[\]{}@%$#]{40}"

VERSION = 1
Key = Annotated[str, Meta(pattern=f"^{Z85_KEY}$")]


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


class Invitation(Struct, frozen=True, kw_only=True):
    version: int = VERSION
    name: Name
    server: str
    server_key: Key
    secret_key: Key

    @property
    def keys(self) -> Keys:
        secret = self.secret_key.encode()
        return Keys(zmq.curve_public(secret), secret, self.server_key.encode())

    @property
    def endpoint(self) -> str:
        return f"tcp://{self.server}"

    @property
    def text(self) -> str:
        fields = msgspec.structs.asdict(self).items()
        lines = "".join(f"{key} = {msgspec.json.encode(value).decode()}\n" for key, value in fields)
        return f"# An fmfix invitation. Keep it secret: whoever has it can join as this mobile.\n{lines}"


def is_invitation(path: Path) -> bool:
    return "secret_key" in read_toml(path)


def read_invitation(path: Path) -> Invitation:
    content = read_toml(path)
    if str(content.get("version", VERSION)) != str(VERSION):
        raise InputError(f"{path}: is an invitation of version {content['version']}; upgrade fmfix")
    try:
        invitation = msgspec.convert(content, Invitation, strict=False)
    except msgspec.ValidationError as error:
        raise InputError(
            f"{path}: is not a whole invitation ({error}); copy it again from the server"
        ) from None
    if not (is_key(invitation.server_key) and is_key(invitation.secret_key)):
        raise InputError(f"{path}: has a damaged key; copy it again from the server")
    return invitation


def _names_by_key(folder: Path) -> dict[bytes, str]:
    names = {}
    for path in folder.glob("*.key"):
        try:
            names[read_key(path, "public")] = path.stem
        except InputError:
            continue  # being deleted
    return names


class Keyring:
    """The folder beside a site file that holds the server's keys, and a public key for each invitation."""

    def __init__(self, site: Path) -> None:
        self._folder = site.with_suffix(".keys")
        self._invited = self._folder / "invited"
        self._revoked = self._folder / "revoked"  # kept only to name whoever tries such a key
        self._served = self._folder / "served.toml"

    def server_key(self) -> bytes:
        secret_path = key_paths(self._folder / "server")[1]
        if not secret_path.exists():
            self._folder.mkdir(0o700, exist_ok=True)
            write_keys(self._folder / "server")
        return read_key(secret_path, "secret")

    def invited(self) -> dict[bytes, str]:
        """Each name by its key. It is read afresh, so deleting a key file revokes an invitation at once."""
        return _names_by_key(self._invited)

    def revoked(self) -> dict[bytes, str]:
        return _names_by_key(self._revoked)

    def revoke(self, names: Sequence[str]) -> None:
        """All of them, or none."""
        for name in names:
            if not (self._invited / f"{name}.key").exists():
                raise InputError(
                    f'{self._folder}: holds no invitation of "{name}"; fmfix invite SITE lists them'
                )
        self._revoked.mkdir(0o700, exist_ok=True)
        for name in set(names):
            (self._invited / f"{name}.key").replace(self._revoked / f"{name}.key")
            log.info('the invitation of "%s" is revoked', name)

    def note_served(self, address: str, public_key: bytes) -> None:
        """So that members can be invited while the server runs."""
        self._folder.mkdir(0o700, exist_ok=True)
        write_whole(
            {self._served: f'version = 1\naddress = "{address}"\nserver_key = "{public_key.decode()}"\n'}
        )

    def last_served(self) -> tuple[str | None, bytes]:
        """The address and the public key of the server, as it was last started."""
        served = read_toml(self._served) if self._served.exists() else {}
        if isinstance(served.get("address"), str) and is_key(str(served.get("server_key"))):
            return served["address"], served["server_key"].encode()
        return None, zmq.curve_public(self.server_key())

    def invite(self, name: str, address: str, public_key: bytes) -> None:
        """Write NAME.invitation, unless one was written before."""
        path, key_path = Path(f"{name}.invitation"), self._invited / f"{name}.key"
        server_key = public_key.decode()
        if key_path.exists():
            old = read_invitation(path) if path.exists() else None
            if (
                old
                and old.keys.public == read_key(key_path, "public")
                and old != (new := replace(old, server=address, server_key=server_key))
            ):
                write_whole({path: new.text}, secret=True)
                log.info("%s: has a new address or server key; copy it to the mobile again", path)
            log.info('the invitation of "%s" still holds; fmfix invite --revoke withdraws it', name)
            return
        public, secret = (key.decode() for key in zmq.curve_keypair())
        self._invited.mkdir(0o700, parents=True, exist_ok=True)
        with draft_of(key_path) as draft:
            draft.write_text(public_text(public))
            write_whole(
                {path: Invitation(name=name, server=address, server_key=server_key, secret_key=secret).text},
                secret=True,
            )
        log.info(
            "wrote %s. Copy it to the mobile, and run there: fmfix receive mobile --invitation %s", path, path
        )
