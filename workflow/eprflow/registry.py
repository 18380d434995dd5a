"""Finding systems, forces and models by name: each is the module of that name in its package."""

import functools
import importlib
from pathlib import Path
from typing import Any

from eprflow.errors import EprflowError


@functools.cache
def names(package: str) -> list[str]:
    """Return the names of the choices in `package`, without importing any of them."""
    folder = Path(__file__).parent.joinpath(*package.split("."))
    return sorted(p.stem for p in folder.glob("[a-z]*.py") if p.stem != "base")


@functools.cache
def lookup(package: str, name: str) -> Any:
    """Return the class that the module `name` in `package` declares as its `ENTRY`."""
    if name not in names(package):
        raise EprflowError(f"{name!r} is not one of the {package}: {', '.join(names(package))}")
    return importlib.import_module(f"eprflow.{package}.{name}").ENTRY
