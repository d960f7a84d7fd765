"""Position without satellites, from FM broadcast towers.

The names in `__all__` are the public API. Every other module is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fmfix.api import Capture, replay
    from fmfix.sensor_network import NetworkResult, Node, RejectedLink, locate_network
    from fusion.fix import Fix
    from hardware.errors import InputError

__all__ = [
    "Capture",
    "Fix",
    "InputError",
    "NetworkResult",
    "Node",
    "RejectedLink",
    "locate_network",
    "replay",
]

_HOMES = {"Capture": "fmfix.api", "replay": "fmfix.api", "Fix": "fusion.fix", "InputError": "hardware.errors"}


def __getattr__(name: str) -> object:
    # Late, so that `fmfix --help` loads no numerical library.
    if name not in __all__:
        raise AttributeError(f"module 'fmfix' has no attribute {name!r}")
    return getattr(import_module(_HOMES.get(name, "fmfix.sensor_network")), name)


def __dir__() -> list[str]:
    return __all__
