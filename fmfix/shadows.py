"""Say which of a user's files hides one of our packages, whose names are common words."""

import sys
from importlib.util import find_spec
from pathlib import Path

PACKAGES = {
    "fusion": "engine.py",
    "receiver": "channelizer.py",
    "hardware": "source.py",
}  # and a file of each


def refuse_shadows() -> None:
    for name, own_file in PACKAGES.items():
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
