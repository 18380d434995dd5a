"""A fitted basis as the named arrays of `weights.npz`, and back.

Weights are stored by the name of their term. So a term's inputs must stay as they are once they are released.
"""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from eprflow.basis.coordinates import Bumps, Modes
from eprflow.basis.diffusion import Diffusion
from eprflow.basis.features import Basis, Weights
from eprflow.basis.inputs import Inputs
from eprflow.basis.variables import Layout

Arrays = Mapping[str, np.ndarray]


def packed(basis: Basis, weights: Weights, diffusion: Diffusion) -> dict[str, np.ndarray]:
    inputs = basis.inputs
    nested = ("variables", "modes", "bumps")
    groups: dict[str, Mapping[str, Any]] = {
        "inputs": {name: value for name, value in vars(inputs).items() if name not in nested},
        "modes": dataclasses.asdict(inputs.modes),
        "diffusion": dataclasses.asdict(diffusion),
        "weights": weights,
    }
    groups |= {f"bumps{number}": dataclasses.asdict(bumps) for number, bumps in enumerate(inputs.bumps)}
    groups |= {f"hop{number}": earlier for number, earlier in enumerate(basis.hops)}
    arrays = {f"{group}.{name}": np.asarray(value) for group, parts in groups.items() for name, value in parts.items()}
    return arrays | {"hops": np.array(len(basis.hops))}


def unpacked(arrays: Arrays, variables: Layout) -> tuple[Basis, Weights, Diffusion]:
    def group(name: str) -> dict[str, Any]:
        return {key.removeprefix(f"{name}."): arrays[key] for key in arrays if key.startswith(f"{name}.")}

    bumps = itertools.takewhile(bool, (group(f"bumps{number}") for number in itertools.count()))
    inputs = Inputs(variables, Modes(**group("modes")), bumps=tuple(Bumps(**each) for each in bumps), **group("inputs"))
    hops = tuple(group(f"hop{number}") for number in range(int(arrays["hops"])))
    return Basis(inputs, hops), group("weights"), Diffusion(**group("diffusion"))
