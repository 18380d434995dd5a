"""A trained model: its networks, and the record of what they were trained on."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from eprflow import registry
from eprflow.config import stages
from eprflow.models.batch import Batch
from eprflow.models.divergence import Colours
from eprflow.models.networks.base import Network
from eprflow.models.saved import SavedModel, opened
from eprflow.physics.state import State


class Velocity(eqx.Module):
    """The current velocity v, from one network or from one for each variable."""

    networks: tuple[Network, ...]

    def __call__(self, batch: Batch) -> State:
        return State(**{name: part for network in self.networks for name, part in network(batch).items()})

    def divergence(self, batch: Batch, colours: Mapping[str, Colours]) -> State:
        networks = {name: network for network in self.networks for name in network.names}
        return State(**{name: network.divergence(batch, name, colours.get(name)) for name, network in networks.items()})


def _blank(leaf: Any) -> Any:
    return np.zeros(leaf.shape, leaf.dtype) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf


class Model(SavedModel):
    """A model whose v is the output of networks."""

    def __init__(self, card: dict[str, Any], seed: int | None = 0) -> None:
        """Without a `seed` the weights are left blank, which saves a second if they are about to be replaced."""
        super().__init__(card)
        if card.get("needs_bonds") and self.system.bonds is None:  # each batch brings the bonds of its snapshots
            self.system = dataclasses.replace(self.system, given_bonds=np.empty((0, 2), np.int32))
        settings, learned = stages.Model(**card["model"]), self.system.learned
        groups = [(name,) for name in learned] if settings.separate else [learned]
        build = registry.lookup("models.networks", settings.kind)

        def drawn() -> Velocity:
            keys = jax.random.split(jax.random.key(seed or 0), max(len(groups), 2))
            return Velocity(tuple(build(settings, self.system, g, k) for g, k in zip(groups, keys, strict=False)))

        self.velocity = jax.tree.map(_blank, eqx.filter_eval_shape(drawn)) if seed is None else drawn()
        if "balance" in card:
            self.set_balance(card["balance"])

    def set_balance(self, shares: Sequence[Sequence[float]]) -> None:
        """Set the pairs of v0 and α that make the mean of ∇·v vanish. An empty list removes the correction."""
        self.card = {key: value for key, value in self.card.items() if key != "balance"}
        self.card |= {"balance": [list(pair) for pair in shares]} if shares else {}
        table = jnp.asarray(shares, jnp.float32) if shares else None
        self.velocity = eqx.tree_at(
            lambda velocity: [network.balance for network in velocity.networks],
            self.velocity,
            [table] * len(self.velocity.networks),
            is_leaf=lambda leaf: leaf is None,
        )

    @property
    def network(self) -> Network:
        """The first network. All of a model's networks have the same neighbours and halos."""
        return self.velocity.networks[0]

    @property
    def any_size(self) -> bool:
        return self.network.any_size

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return named_arrays(self.velocity)


def named_arrays(tree: Any) -> dict[str, np.ndarray]:
    """Return the arrays of a tree, each named by its path. Models and checkpoints are stored under these names."""
    leaves = jax.tree.leaves_with_path(eqx.filter(tree, eqx.is_array))
    return {jax.tree_util.keystr(path, simple=True, separator="."): np.asarray(leaf) for path, leaf in leaves}


def with_arrays(tree: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """Return the tree with its arrays taken from `arrays`, which are named as by `named_arrays`."""
    dynamic, static = eqx.partition(tree, eqx.is_array)
    leaves = []
    for name, old in named_arrays(tree).items():
        if name not in arrays or arrays[name].shape != old.shape:
            raise ValueError(f"the array {name} is missing or has the wrong shape")
        leaves.append(jnp.asarray(arrays[name]))
    return eqx.combine(jax.tree.unflatten(jax.tree.structure(dynamic), leaves), static)


def load_network(path: str | Path) -> Model:
    """Load a model that is a network from its folder."""
    with opened(path) as (card, arrays):
        model = Model(card, seed=None)
        model.velocity = with_arrays(model.velocity, arrays)
    model.read_losses(path)
    return model
