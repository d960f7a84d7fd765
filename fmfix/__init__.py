"""Position without satellites, from FM broadcast towers.

The names in `__all__` are the public API. Every other module is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fmfix.api import Capture, replay
    from fusion.fix import Fix
    from hardware.errors import InputError

__all__ = ["Capture", "Fix", "InputError", "replay"]

_HOMES = {"Capture": "fmfix.api", "Fix": "fusion.fix", "InputError": "hardware.errors", "replay": "fmfix.api"}


def __getattr__(name: str) -> object:
    # Late, so that `fmfix --help` loads no numerical library.
    if name not in _HOMES:
        raise AttributeError(f"module 'fmfix' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
