"""A trained model: its networks, and the record of what they were trained on."""

import contextlib
import dataclasses
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from eprflow import registry
from eprflow.config import stages
from eprflow.errors import EprflowError
from eprflow.models.batch import Batch
from eprflow.models.divergence import Colours, Scalars
from eprflow.models.networks.base import Network
from eprflow.physics.state import State
from eprflow.physics.systems import NOT_STORED, system_from
from eprflow.physics.systems.base import System
from eprflow.storage.atomic import read_card, replacing, write_text
from eprflow.version import stamp

LOSSES = "losses.csv"
# A model is tied to all of a system's fields but these. Whether N and the box may change depends on the model.
FREE = (
    "n_particles",
    "box",
    "v0",
    "orientation_only",
    "species",
    "radius_range",
    "radii",
    "polydispersity",
    "crystal",
    "speeds",
    "has_torques",
    *NOT_STORED,
)


class Velocity(eqx.Module):
    """v as one network, or as separate ones for each block."""

    networks: tuple[Network, ...]

    def __call__(self, batch: Batch) -> State:
        return State(**{name: part for network in self.networks for name, part in network(batch).items()})

    def divergence(self, batch: Batch, colours: Mapping[str, Colours]) -> State:
        parts: dict[str, Scalars] = {
            block: network.divergence(batch, block, colours.get(block))
            for network in self.networks
            for block in network.blocks
        }
        return State(**parts)


def _blank(leaf: Any) -> Any:
    return np.zeros(leaf.shape, leaf.dtype) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf


class Model:
    """`card` holds `physics` (a store's attributes), the `model` settings, and the ranges `v0` and `resolution`."""

    def __init__(self, card: dict[str, Any], seed: int | None = 0) -> None:
        """With no `seed` the weights are left blank, which saves a second where they are about to be replaced."""
        self.card, self.system = card, system_from(card["physics"])
        self.losses: pd.DataFrame | None = None  # at each step of training
        settings, blocks = stages.Model(**card["model"]), self.system.learned
        groups = [(block,) for block in blocks] if settings.separate else [blocks]
        build = registry.lookup("models.networks", settings.kind)

        def drawn() -> Velocity:
            keys = jax.random.split(jax.random.key(seed or 0), max(len(groups), 2))
            return Velocity(tuple(build(settings, self.system, g, k) for g, k in zip(groups, keys, strict=False)))

        self.velocity = jax.tree.map(_blank, eqx.filter_eval_shape(drawn)) if seed is None else drawn()
        if "balance" in card:
            self.set_balance(card["balance"])

    def set_balance(self, shares: Sequence[Sequence[float]]) -> None:
        """Pairs of v0 and the share α of the drift that makes the mean of ∇·v vanish; or none."""
        self.card = {key: value for key, value in self.card.items() if key != "balance"}
        self.card |= {"balance": [list(pair) for pair in shares]} if shares else {}
        table = jnp.asarray(shares, jnp.float32) if shares else None
        self.velocity = eqx.tree_at(
            lambda own: [network.balance for network in own.networks],
            self.velocity,
            [table] * len(self.velocity.networks),
            is_leaf=lambda leaf: leaf is None,
        )

    def __repr__(self) -> str:
        return f"<eprflow model: {self.card['model']['kind']} for {self.system}>"

    @property
    def network(self) -> Network:
        """The first network, which answers for all about neighbours and halos."""
        return self.velocity.networks[0]

    def physics_of(self, attributes: Mapping[str, Any], n_particles: int, **extra: Any) -> System:
        """The system that snapshots with these attributes belong to, if the model applies to it."""
        trained = self.card["physics"]
        given = {**trained, **attributes, "n_particles": n_particles}
        if "crystal" not in attributes:  # it says how one trajectory started, not how particles move
            given.pop("crystal", None)
        given["orientation_only"] = trained.get("orientation_only", False)
        keys = ["system", *(field.name for field in dataclasses.fields(self.system) if field.name not in FREE)]
        given |= _kinds_for(trained, given)
        if self.system.alike:
            extra.pop("given_particles", None)
        elif extra.get("given_particles") is None:
            raise EprflowError("the snapshots need the coordinates `species` and `radius`, as the model's had them")
        if not (self.network.any_size and self.system.box):
            keys += ["n_particles", "box"]
        elif "box" not in attributes:
            raise EprflowError("the snapshots need the attribute `box`, the side lengths of their periodic box")
        if trained["force"] == "unknown":  # a model of geometry alone knows nothing of these
            keys = [key for key in keys if key not in ("force", "k") and (key != "eps" or trained.get("eps"))]
            given |= {"force": "unknown", "k": 0.0}
        wrong = [
            f"{key} = {given.get(key)} (trained on {trained.get(key)})"
            for key in keys
            if not _same(given.get(key), trained.get(key))
        ]
        low, high = self.card["v0"]
        if not low * (1 - 1e-6) <= given["v0"] <= high * (1 + 1e-6) and (high or trained["force"] != "unknown"):
            wrong.append(f"v0 = {given['v0']} (trained on {low:g} to {high:g})")
        if wrong:
            raise EprflowError(f"the model was not trained for this physics: {'; '.join(wrong)}")
        return system_from(given, **extra)

    def condition(self, resolution: float) -> float:
        """The resolution to tell the network. Sharp positions are shown to it as its finest."""
        trained = self.card["resolution"]
        if resolution == 0:
            return trained[0] if trained else 0.0
        if not (trained and trained[0] * (1 - 1e-6) <= resolution <= trained[-1] * (1 + 1e-6)):
            span = f"resolutions from {trained[0]:g} to {trained[-1]:g}" if trained else "sharp positions only"
            raise EprflowError(f"resolution = {resolution:g}, but the model was trained on {span}")
        return resolution

    def save(self, folder: str | Path) -> None:
        """Write the folder that `load_model` reads. A model that is there is replaced, once all is written."""
        folder = Path(folder)
        if folder.exists() and not folder.is_dir():
            raise EprflowError(f"{folder} is a file, but a model is a folder: choose another name")
        with replacing(folder / "model.json") as card, replacing(folder / "weights.npz") as weights:
            np.savez(weights, allow_pickle=False, **named_arrays(self.velocity))
            card.write_text(json.dumps(self.card | stamp(), indent=1))
            if self.losses is not None:
                write_text(folder / LOSSES, self.losses.to_csv())


def _kinds_for(trained: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """The species and sizes to evaluate with. A model of particles that are alike takes any for alike."""
    known, shown = trained.get("species", []), given.get("species", [])
    agree = len(known) == len(shown) and all(
        _same(own.get(key), value)
        for own, other in zip(known, shown, strict=True)
        for key, value in other.items()
        if key != "share" and not (key == "name" and "type" in other)
    )
    if known and not agree:
        raise EprflowError(f"the model was not trained for this physics: species = {shown} (trained on {known})")
    return {"species": known, "radius_range": given.get("radius_range") if "radius_range" in trained else None}


def _same(a: Any, b: Any) -> bool:
    if any(isinstance(leaf, str) for leaf in jax.tree.leaves([a, b])) or any(np.size(value) == 0 for value in (a, b)):
        return jax.tree.leaves(a) == jax.tree.leaves(b)
    a, b = (np.ravel(0.0 if value is None else value) for value in (a, b))
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-6, atol=0)


def named_arrays(tree: Any) -> dict[str, np.ndarray]:
    leaves = jax.tree.leaves_with_path(eqx.filter(tree, eqx.is_array))
    return {jax.tree_util.keystr(path, simple=True, separator="."): np.asarray(leaf) for path, leaf in leaves}


def with_arrays(tree: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """The inverse of `named_arrays`."""
    dynamic, static = eqx.partition(tree, eqx.is_array)
    leaves = []
    for name, old in named_arrays(tree).items():
        if name not in arrays or arrays[name].shape != old.shape:
            raise ValueError(f"the array {name} is missing or has the wrong shape")
        leaves.append(jnp.asarray(arrays[name]))
    return eqx.combine(jax.tree.unflatten(jax.tree.structure(dynamic), leaves), static)


def load_model(path: str | Path) -> Model:
    """Load a model from its folder, such as `results/models/mips`. No stored code is run."""
    try:
        model = Model(read_card(path), seed=None)
        with np.load(Path(path, "weights.npz")) as file:
            model.velocity = with_arrays(model.velocity, dict(file))
    except EprflowError:
        raise
    except Exception as error:  # damaged JSON and archives raise many kinds
        raise EprflowError(f"{path} is not a whole eprflow model: {error}") from error
    with contextlib.suppress(OSError, ValueError):  # a model is whole without them
        model.losses = pd.read_csv(Path(path, LOSSES), index_col="step")
    model.card["path"] = f"models/{Path(path).resolve().name}"
    return model
