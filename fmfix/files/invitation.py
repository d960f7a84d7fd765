"""An invitation: all that one mobile needs to join one server. The server keeps only its public key."""

import logging
from pathlib import Path
from typing import Annotated

import msgspec
import zmq
from msgspec import Meta, Struct
from msgspec.structs import replace

from fmfix.files.keys import Z85_KEY, key_paths, public_text, read_key, write_keys
from fmfix.files.toml import read_toml
from fmfix.files.writing import draft_of, write_whole
from hardware.errors import InputError
from receiver.block import Name
from receiver.link import Keys

log = logging.getLogger(__name__)

VERSION = 1
Key = Annotated[str, Meta(pattern=f"^{Z85_KEY}$")]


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
    def text(self) -> str:
        fields = msgspec.structs.asdict(self).items()
        lines = "".join(f"{key} = {msgspec.json.encode(value).decode()}\n" for key, value in fields)
        return f"# An fmfix invitation. Keep it secret: whoever has it can join as this mobile.\n{lines}"


def read_invitation(path: Path) -> Invitation:
    content = read_toml(path)
    if str(content.get("version", VERSION)) != str(VERSION):
        raise InputError(f"{path}: is an invitation of version {content['version']}; upgrade fmfix")
    try:
        return msgspec.convert(content, Invitation, strict=False)
    except msgspec.ValidationError as error:
        raise InputError(
            f"{path}: is not a whole invitation ({error}); copy it again from the server"
        ) from None


class Keyring:
    """The folder beside a site file that holds the server's keys, and a public key for each invitation."""

    def __init__(self, site: Path) -> None:
        self._folder = site.with_suffix(".keys")
        self._invited = self._folder / "invited"

    def server_key(self) -> bytes:
        secret_path = key_paths(self._folder / "server")[1]
        if not secret_path.exists():
            self._folder.mkdir(0o700, exist_ok=True)
            write_keys(self._folder / "server")
        return read_key(secret_path, "secret")

    def invited(self) -> dict[bytes, str]:
        """Each name by its key. It is read afresh, so deleting a key file revokes an invitation at once."""
        names = {}
        for path in self._invited.glob("*.key"):
            try:
                names[read_key(path, "public")] = path.stem
            except InputError:
                continue  # being deleted
        return names

    def invite(self, name: str, address: str, server_secret: bytes) -> None:
        """Write NAME.invitation, unless one was written before."""
        path, key_path = Path(f"{name}.invitation"), self._invited / f"{name}.key"
        server_key = zmq.curve_public(server_secret).decode()
        if key_path.exists():
            old = read_invitation(path) if path.exists() else None
            if (
                old
                and old.keys.public == read_key(key_path, "public")
                and old != (new := replace(old, server=address, server_key=server_key))
            ):
                write_whole({path: new.text}, secret=True)
                log.info("%s: has a new address or server key; copy it to the mobile again", path)
            log.info('the invitation of "%s" still holds; to revoke it, delete %s', name, key_path)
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
