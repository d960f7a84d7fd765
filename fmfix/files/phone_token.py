"""The secret part of the phone's address, which is kept so that a bookmark serves every day."""

import logging
import secrets
from contextlib import suppress
from typing import Annotated, Literal

import msgspec

from fmfix.files.lessons import state_path
from fmfix.files.writing import write_whole
from hardware.errors import InputError

log = logging.getLogger(__name__)


class _KeptToken(msgspec.Struct):
    fmfix_phone: Literal[1]  # the version
    token: Annotated[str, msgspec.Meta(pattern=r"^[\w-]{22}$")]


class PhoneToken:
    def __init__(self) -> None:
        self._path = state_path("phone", "")
        self._token = ""
        if not self.read():
            try:
                self.renew()
            except InputError as error:
                log.warning("%s. The phone's address will be another at the next start", error)

    def read(self) -> str:
        """Afresh each time, so that a renewal shuts the former address out at once."""
        with suppress(OSError, msgspec.DecodeError, UnicodeDecodeError):
            self._token = msgspec.json.decode(self._path.read_bytes(), type=_KeptToken).token
        return self._token

    def renew(self) -> None:
        self._token = secrets.token_urlsafe(16)
        with suppress(OSError):  # the writing says why
            self._path.parent.mkdir(parents=True, exist_ok=True)
        write_whole({self._path: msgspec.json.encode(_KeptToken(1, self._token))}, secret=True)
