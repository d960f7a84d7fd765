"""Position without satellites, from FM broadcast towers.

The names in `__all__` are the public API. Every other module is internal.
"""

import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fmfix.api import Simulation, observables, replay, simulate, summarize, tdoa
    from fmfix.arguments import Capture
    from fmfix.files.truth import Truth
    from fmfix.playback.delay import Tdoa
    from fmfix.readout.summary import Summary
    from fmfix.sensor_network import NetworkResult, Node, RejectedLink, locate_network
    from fusion.fix import Fix
    from fusion.position.outcome import Observation
    from fusion.site import Find, Place, Site, Station
    from hardware.errors import InputError

__all__ = [
    "Capture", "Find", "Fix", "InputError", "NetworkResult", "Node", "Observation", "Place", "RejectedLink",
    "Simulation", "Site", "Station", "Summary", "Tdoa", "Truth", "locate_network", "observables", "replay",
    "simulate", "summarize", "tdoa",
]  # fmt: skip

_HOMES = {
    "fmfix.arguments": "Capture",
    "fmfix.files.truth": "Truth",
    "fmfix.readout.summary": "Summary",
    "fmfix.sensor_network": "NetworkResult Node RejectedLink locate_network",
    "fusion.fix": "Fix",
    "fusion.site": "Find Place Site Station",
    "hardware.errors": "InputError",
}
_PACKAGES = {"fusion": "engine.py", "receiver": "channelizer.py", "hardware": "source.py"}  # a file of each


def refuse_shadows() -> None:
    """Say which of a user's files hides one of our packages, whose names are common words."""
    for name, own_file in _PACKAGES.items():
        if name in sys.modules:
            origin = getattr(sys.modules[name], "__file__", None)
        else:
            origin = spec.origin if (spec := find_spec(name)) else None
        if origin and not (
            (path := Path(origin)).name == "__init__.py" and path.with_name(own_file).exists()
        ):
            raise ImportError(
                f"{path.parent if path.name == '__init__.py' else path}: hides fmfix's own package {name};"
                " rename it, or run from another folder"
            )


def __getattr__(name: str) -> object:
    # Late, so that `fmfix --help` loads no numerical library.
    if name not in __all__:
        raise AttributeError(f"module 'fmfix' has no attribute {name!r}")
    refuse_shadows()
    home = next((module for module, names in _HOMES.items() if name in names.split()), "fmfix.api")
    return getattr(import_module(home), name)


def __dir__() -> list[str]:
    return __all__
