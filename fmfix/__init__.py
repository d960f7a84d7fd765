"""Position without satellites, from FM broadcast towers.

The names in `__all__` are the public API. Every other module is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from fmfix.shadows import refuse_shadows

if TYPE_CHECKING:
    from fmfix.api import Simulation, observables, replay, simulate, tdoa
    from fmfix.capture import Capture
    from fmfix.files.truth import Truth
    from fmfix.playback.delay import Tdoa
    from fmfix.readout.summary import Summary, summarize
    from fmfix.sensor_network import NetworkResult, Node, RejectedLink, locate_network
    from fusion.export import Observation
    from fusion.fix import Fix
    from fusion.site import Find, Place, Site, Station
    from hardware.errors import InputError

__all__ = [
    "Capture", "Find", "Fix", "InputError", "NetworkResult", "Node", "Observation", "Place", "RejectedLink",
    "Simulation", "Site", "Station", "Summary", "Tdoa", "Truth", "locate_network", "observables", "replay",
    "simulate", "summarize", "tdoa",
]  # fmt: skip

_HOMES = {
    "fmfix.capture": "Capture",
    "fmfix.files.truth": "Truth",
    "fmfix.readout.summary": "Summary summarize",
    "fmfix.sensor_network": "NetworkResult Node RejectedLink locate_network",
    "fusion.fix": "Fix",
    "fusion.site": "Find Place Site Station",
    "hardware.errors": "InputError",
}


def __getattr__(name: str) -> object:
    # Late, so that `fmfix --help` loads no numerical library.
    if name not in __all__:
        raise AttributeError(f"module 'fmfix' has no attribute {name!r}")
    refuse_shadows()
    home = next((module for module, names in _HOMES.items() if name in names.split()), "fmfix.api")
    return getattr(import_module(home), name)


def __dir__() -> list[str]:
    return __all__
