"""A trained model: its networks, and the record of what they were trained on."""

import copy
import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eprflow import registry
from eprflow.config import stages
from eprflow.models.batch import Batch, Picked
from eprflow.models.divergence import Colours
from eprflow.models.networks.base import Network
from eprflow.models.saved import SavedModel, opened
from eprflow.physics.state import State, namespace

REFITTED = "last_layers"  # the name under which a refitted model stores its weights for each resolution


class Velocity(eqx.Module):
    """The current velocity v, from one network or from one for each variable."""

    networks: tuple[Network, ...]

    def __call__(self, batch: Batch) -> State:
        return State(**{name: part for network in self.networks for name, part in network(batch).items()})

    def divergence(self, batch: Batch, colours: Mapping[str, Colours]) -> State:
        networks = {name: network for network in self.networks for name in network.names}
        return State(**{name: network.divergence(batch, name, colours.get(name)) for name, network in networks.items()})

    @property
    def last_layer(self) -> Float[Array, " weight"]:
        """The weights in which v is linear, of one network after the other."""
        parts = [part for network in self.networks for part in network.last_layer()]
        return namespace(*parts).concatenate([part.ravel() for part in parts])

    def _places(self) -> list[slice]:
        """Return where each network's weights lie in `last_layer`."""
        sizes = [sum(part.size for part in network.last_layer()) for network in self.networks]
        return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(sizes, initial=0))]

    def with_last_layer(self, weights: Float[Array | np.ndarray, " weight"]) -> "Velocity":
        parts = zip(self.networks, self._places(), strict=True)
        return Velocity(tuple(network.with_last_layer(weights[place]) for network, place in parts))

    def features(self, batch: Batch, picked: Picked) -> State:
        """Return the derivatives of v by `last_layer`, on (picked, axis, weight)."""
        features: dict[str, Array] = {}
        places = self._places()
        for network, place in zip(self.networks, places, strict=True):
            padding = [(0, 0)] * 2 + [(place.start, places[-1].stop - place.stop)]
            features |= {name: jnp.pad(part, padding) for name, part in network.features(batch, picked).items()}
        return State(**features)

    def prepared_for_refit(self) -> "Velocity":
        return Velocity(tuple(network.prepared_for_refit() for network in self.networks))


def _blank(leaf: Any) -> Any:
    return np.zeros(leaf.shape, leaf.dtype) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf


class Model(SavedModel):
    """A model whose v is the output of networks.

    A refitted model has a last layer for each of the resolutions in `card["refit"]`. They are the rows of
    `last_layers`, and `velocity` holds the first.
    """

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
        self.last_layers: Float[np.ndarray, "resolution weight"] | None = None
        if "refit" in card:
            self.velocity = self.velocity.prepared_for_refit()
        if "balance" in card:
            self.set_balance(card["balance"])

    def prepared_for_refit(self) -> "Model":
        """Return a copy with the features of a refit. It lacks the correction of ∇·v, which suits the old weights."""
        model = copy.copy(self)
        model.card = {key: copy.deepcopy(value) for key, value in self.card.items() if key != "path"}
        if "balance" in self.card:
            model.set_balance([])
        model.velocity = model.velocity.prepared_for_refit()
        return model

    def set_last_layers(self, weights: Float[np.ndarray, "resolution weight"]) -> None:
        if weights.shape != (len(self.card["refit"]["resolutions"]), len(self.velocity.last_layer)):
            raise ValueError(f"the array {REFITTED} has the wrong shape")
        self.last_layers = weights.astype(np.float32)
        self.velocity = self.velocity.with_last_layer(self.last_layers[0])

    def velocity_at(self, resolution: float) -> Velocity:
        """Return v for a resolution that the model knows. A refit's weights are interpolated in log σ_x."""
        if self.last_layers is None or len(self.last_layers) == 1:
            return self.velocity
        known = np.log(self.card["refit"]["resolutions"])
        shares = np.array([np.interp(np.log(resolution), known, unit) for unit in np.eye(len(known))], np.float32)
        return self.velocity.with_last_layer(shares @ self.last_layers)

    def set_balance(self, shares: Sequence[Sequence[float]]) -> None:
        """Set the pairs of v0 and α that make the mean of ∇·v vanish. An empty list removes the correction."""
        self.card = {key: value for key, value in self.card.items() if key != "balance"}
        self.card |= {"balance": [list(pair) for pair in shares]} if shares else {}
        table = jax.device_put(np.asarray(shares, np.float32)) if shares else None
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
        return named_arrays(self.velocity) | ({} if self.last_layers is None else {REFITTED: self.last_layers})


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
        leaves.append(jax.device_put(arrays[name]))
    return eqx.combine(jax.tree.unflatten(jax.tree.structure(dynamic), leaves), static)


def load_network(path: str | Path) -> Model:
    """Load a model that is a network from its folder."""
    with opened(path) as (card, arrays):
        model = Model(card, seed=None)
        model.velocity = with_arrays(model.velocity, arrays)
        if "refit" in card:
            model.set_last_layers(arrays[REFITTED])
    model.read_losses(path)
    return model
