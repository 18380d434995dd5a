"""What every kind of model has: the record of what it was fitted to, and a folder to be saved in."""

import abc
import contextlib
import dataclasses
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eprflow.errors import EprflowError
from eprflow.physics.systems import NOT_STORED, system_from
from eprflow.physics.systems.base import System
from eprflow.storage.atomic import read_card, replacing, write_text
from eprflow.storage.digests import LABELS
from eprflow.storage.trajectories import inherited
from eprflow.version import stamp

LOSSES = "losses.csv"
ROUNDING = 1e-6  # the relative difference within which two parameters are the same
SIZE = ("n_particles", "box", "tilt")  # these may change only for a model of any size
SPECIES = ("species", "radius_range", "radii", "polydispersity")
# A model is tied to all other fields of its system.
FREE = (*SIZE, *SPECIES, "v0", "orientation_only", "crystal", "speeds", "has_torques", *NOT_STORED)


class SavedModel(abc.ABC):
    """A fitted model of the current velocity v, as `fit` and `load_model` return it.

    Attributes
    ----------
    card
        The contents of `model.json`. It holds `physics` (the attributes of the trajectory), the settings `model`, the
        ranges of `v0` and `resolution` that the model knows, and `needs_bonds` if a network was trained with bonds.
    system
        The system that the model was fitted to.
    losses
        The course of the fit, as `losses.csv` has it.
    """

    def __init__(self, card: dict[str, Any]) -> None:
        self.card, self.system = card, system_from(card["physics"])
        self.losses: pd.DataFrame | None = None

    def __repr__(self) -> str:
        return f"<eprflow model: {self.card['model']['kind']} for {self.system}>"

    @property
    @abc.abstractmethod
    def any_size(self) -> bool:
        """Whether the model may be applied to another number of particles, or in another box."""

    @property
    @abc.abstractmethod
    def arrays(self) -> dict[str, np.ndarray]:
        """The arrays that `weights.npz` holds, by name."""

    def attributes_for(self, attributes: Mapping[str, Any]) -> dict[str, Any]:
        """Fill the gaps in the attributes of snapshots from those of training. A box that states no tilt has none."""
        trained = {key: value for key, value in self.card["physics"].items() if key not in LABELS}
        if "box" in attributes:
            trained.pop("tilt", None)
        return trained | dict(attributes)

    def physics_of(self, attributes: Mapping[str, Any], n_particles: int, **extra: Any) -> System:
        """Return the system of snapshots with these attributes. Raise an error unless the model applies to it."""
        trained = self.card["physics"]
        given = self.attributes_for(attributes) | {"n_particles": n_particles}
        if "crystal" not in attributes:  # that attribute says how one trajectory started, not how particles move
            given.pop("crystal", None)
        given["orientation_only"] = trained.get("orientation_only", False)
        keys = ["system", *(field.name for field in dataclasses.fields(self.system) if field.name not in FREE)]
        given |= _species_for(trained, given)
        if self.system.alike:
            extra.pop("given_particles", None)
        elif extra.get("given_particles") is None:
            raise EprflowError("the snapshots need the coordinates `species` and `radius`, as the model's had them")
        if not (self.any_size and self.system.box):
            keys += SIZE
        elif "box" not in attributes:
            raise EprflowError("the snapshots need the attribute `box`, the side lengths of their periodic box")
        if trained["force"] == "unknown":  # a model of geometry alone does not depend on the forces
            keys = [key for key in keys if key not in ("force", "k") and (key != "eps" or trained.get("eps"))]
            given |= {"force": "unknown", "k": 0.0}
        wrong = [
            f"{key} = {given.get(key)} (trained on {trained.get(key)})"
            for key in keys
            if not _same(given.get(key), trained.get(key))
        ]
        low, high = self.card["v0"]
        if not _is_between(given["v0"], low, high) and (high or trained["force"] != "unknown"):
            wrong.append(f"v0 = {given['v0']} (trained on {low:g} to {high:g})")
        if wrong:
            raise EprflowError(f"the model was not trained for this physics: {'; '.join(wrong)}")
        system = system_from(given, **extra)
        if self.card.get("needs_bonds") and system.bonds is None:
            raise EprflowError("the model was trained with bonds, but the snapshots lack the coordinate `bonds`")
        return system

    def condition(self, resolution: float) -> float:
        """Return the resolution to tell the network. For sharp positions, that is the finest that it knows."""
        trained = self.card["resolution"]
        if resolution == 0:
            return trained[0] if trained else 0.0
        if not (trained and _is_between(resolution, trained[0], trained[-1])):
            span = f"resolutions from {trained[0]:g} to {trained[-1]:g}" if trained else "sharp positions only"
            raise EprflowError(f"resolution = {resolution:g}, but the model was trained on {span}")
        return resolution

    def save(self, folder: str | Path) -> None:
        """Save the model for `load_model`.

        Parameters
        ----------
        folder
            It gets `model.json`, `weights.npz` and `losses.csv`. A model that is there is replaced once all is written.
        """
        folder = Path(folder)
        if folder.exists() and not folder.is_dir():
            raise EprflowError(f"{folder} is a file, but a model is a folder: choose another name")
        with replacing(folder / "model.json") as card, replacing(folder / "weights.npz") as weights:
            np.savez(weights, allow_pickle=False, **self.arrays)
            card.write_text(json.dumps(self.card | stamp(), indent=1))
            if self.losses is not None:
                write_text(folder / LOSSES, self.losses.to_csv())

    def read_losses(self, folder: str | Path) -> None:
        with contextlib.suppress(OSError, ValueError):  # a model is whole without them
            self.losses = pd.read_csv(Path(folder, LOSSES), index_col="step")


@contextlib.contextmanager
def opened(folder: str | Path) -> Iterator[tuple[dict[str, Any], Mapping[str, np.ndarray]]]:
    """Give a model's card and arrays. Any error inside the `with` block is reported as a damaged model."""
    try:
        card = read_card(folder) | {"path": f"models/{Path(folder).resolve().name}"}
        with np.load(Path(folder, "weights.npz")) as arrays:
            yield card, arrays
    except EprflowError:
        raise
    except Exception as error:  # damaged JSON and archives raise many kinds
        raise EprflowError(f"{folder} is not a whole eprflow model: {error}") from error


def card_for(attributes: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the start of the card of a model with these `settings`, for a store with these `attributes`."""
    labels = (
        "experiment",
        "case",
        "seed",
        "resolution",
        "format_version",
        "eprflow_version",
        "track_names",
        "replica_names",
    )
    physics = {key: value for key, value in inherited(attributes).items() if key not in labels}
    return {"physics": physics, "model": dict(settings)}


def _species_for(trained: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the species and sizes to evaluate with. A model of equal particles treats all particles as equal."""
    known, shown = trained.get("species", []), given.get("species", [])
    agree = len(known) == len(shown) and all(
        _same(species.get(key), value)
        for species, other in zip(known, shown, strict=True)
        for key, value in other.items()
        if key != "share" and not (key == "name" and "type" in other)
    )
    if known and not agree:
        raise EprflowError(f"the model was not trained for this physics: species = {shown} (trained on {known})")
    return {"species": known, "radius_range": given.get("radius_range") if "radius_range" in trained else None}


def _is_between(value: float, low: float, high: float) -> bool:
    return low * (1 - ROUNDING) <= value <= high * (1 + ROUNDING)


def _leaves(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        value = [value[key] for key in sorted(value)]
    if isinstance(value, list | tuple):
        return [leaf for part in value for leaf in _leaves(part)]
    return [] if value is None else [value]


def _same(a: Any, b: Any) -> bool:
    if any(isinstance(leaf, str) for leaf in _leaves([a, b])) or any(np.size(value) == 0 for value in (a, b)):
        return _leaves(a) == _leaves(b)
    a, b = (np.ravel(0.0 if value is None else value) for value in (a, b))
    return a.shape == b.shape and np.allclose(a, b, rtol=ROUNDING, atol=0)
