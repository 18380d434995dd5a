"""Probability flows and entropy production rates of active matter, particle by particle.

A nonequilibrium steady state breaks detailed balance, and so carries a probability current. eprflow finds that current
in trajectories, and with it the entropy production rate (EPR) in units of k_B per unit time.

What this module exports is the public API; the subpackages are internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from eprflow.errors import EprflowError
from eprflow.version import __version__

if TYPE_CHECKING:
    from eprflow.evaluation.datasets import evaluate
    from eprflow.evaluation.loading import load_model
    from eprflow.notebook.fitting import fit
    from eprflow.notebook.refitting import refit
    from eprflow.notebook.simulating import simulate
    from eprflow.notebook.summarising import summarise
    from eprflow.plotting.single import plot
    from eprflow.reading.importing import read_trajectory
    from eprflow.storage.exporting import export
    from eprflow.storage.stores import open_store

__all__ = [
    "EprflowError",
    "__version__",
    "evaluate",
    "export",
    "fit",
    "load_model",
    "open_store",
    "plot",
    "read_trajectory",
    "refit",
    "simulate",
    "summarise",
]

# Imported on first use, so that reading the config does not load JAX.
_HOMES = {
    "evaluate": "evaluation.datasets",
    "export": "storage.exporting",
    "fit": "notebook.fitting",
    "load_model": "evaluation.loading",
    "open_store": "storage.stores",
    "plot": "plotting.single",
    "read_trajectory": "reading.importing",
    "refit": "notebook.refitting",
    "simulate": "notebook.simulating",
    "summarise": "notebook.summarising",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'eprflow' has no attribute {name!r}")
    return getattr(importlib.import_module(f"eprflow.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
