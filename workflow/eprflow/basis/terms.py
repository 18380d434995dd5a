"""The nested terms of the basis, from a steady drift up to the neighbours of neighbours and windows of many frames.

A term pairs some inputs with some combinations of a step's components, and each pair is a feature. Every feature
changes sign when time is reversed, so its mean is zero wherever detailed balance holds.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from eprflow.basis.inputs import MOST_IN_WINDOW_PRODUCTS, MOST_IN_WINDOWS, MOST_LINEAR, WIDE, Inputs

MOST_DRIVEN = 6  # the slowest angles and modes whose steps are paired with nonlinear inputs

Couplings = Float[np.ndarray, "axis component+1 coupling"]  # how each axis of an input is paired with a step


class Term(NamedTuple):
    name: str
    input: str
    couplings: Couplings
    by_kind: bool = False  # it says how the kinds of particle differ from each other
    reach: int = 0  # the frames to either side that its input looks at
    is_hop: bool = False  # its input comes from an earlier solve


def _even_steps(inputs: Inputs, count: int | None) -> Couplings:
    """The steps of the slowest variables that are even in time. These steps are odd, and go with even inputs."""
    return np.pad(inputs.modes.slowest_steps(count, odd=False), ((0, 1), (0, 0)))[None]


def _odd_steps(inputs: Inputs, count: int) -> Couplings:
    """The steps of the slowest velocities, and the time that passes. These are even, and go with odd inputs."""
    couplings = np.pad(inputs.modes.slowest_steps(count, odd=True), ((0, 1), (0, 1)))
    couplings[-1, -1] = 1
    return couplings[None]


def _vector_steps(inputs: Inputs, matrices: list[np.ndarray]) -> Couplings:
    """The products u·AΔ of a vector input u with the step Δ of each block, for each of these matrices A."""
    scaled = np.eye(inputs.variables.count, inputs.variables.count + 1) / inputs.units[:, None]
    blocks = inputs.variables.moving.values()
    return np.stack([matrix @ scaled[block] for block in blocks for matrix in matrices], -1)


def _linear(inputs: Inputs) -> Iterator[Term]:
    linear = _even_steps(inputs, MOST_LINEAR)
    shared = [Term("drift", "one", linear), Term("linear", "even", linear)]
    if inputs.radii.size and inputs.variables.from_steps:
        shared.append(Term("about the track's centre", "offsets", linear))
    yield from shared
    yield from (term._replace(name=f"{term.name}, by kind", by_kind=True) for term in shared)
    if inputs.modes.odd.any():
        yield Term("linear in velocities", "odd", _odd_steps(inputs, MOST_LINEAR))
    if inputs.few:
        yield Term("linear in each other", "each other", linear)


def _nonlinear(inputs: Inputs) -> Iterator[Term]:
    driven = _even_steps(inputs, MOST_DRIVEN)
    yield Term("quadratic", "even products", driven)
    if inputs.modes.odd.any():
        yield Term("quadratic, with velocities", "odd products", _odd_steps(inputs, MOST_DRIVEN))
    for number, fineness in enumerate(("coarse", "fine")[: len(inputs.bumps)]):
        yield Term(f"{fineness} bumps", f"bumps {number}", driven)


def _of_vectors(inputs: Inputs, names: list[str]) -> Iterator[Term]:
    axes = np.eye(inputs.variables.dimension)
    turns = [np.outer(a, b) - np.outer(b, a) for a, b in itertools.combinations(axes, 2)]
    straight = _vector_steps(inputs, [axes])
    for name in names:
        yield Term(name, name, straight)
        yield Term(f"{name}, by kind", name, straight, by_kind=True)
        if turns:
            yield Term(f"{name}, chiral", name, _vector_steps(inputs, turns))


def _of_bonds(inputs: Inputs) -> Iterator[Term]:
    if inputs.bond_radii.size:
        carried = [f"bonded {name}" for name in inputs.variables.carried]
        yield from _of_vectors(inputs, ["bonds", *carried, "bond lengths", *(["chains"] if inputs.has_chains else [])])


def _of_neighbours(inputs: Inputs) -> Iterator[Term]:
    if not inputs.radii.size:
        return
    names = ["neighbours", *(f"neighbours' {name}" for name in inputs.variables.carried)]
    yield from _of_vectors(inputs, [*names, "neighbours' kinds"] if inputs.kind_count else names)
    if inputs.wall_radii.size:
        yield Term("walls", "walls", _vector_steps(inputs, [np.eye(inputs.variables.dimension)]))


def _of_hops(inputs: Inputs, hops: int) -> Iterator[Term]:
    straight = _vector_steps(inputs, [np.eye(inputs.variables.dimension)])
    for number in range(hops):
        yield Term(f"hop {number + 2}", f"hop {number}", straight, is_hop=True)


def _of_windows(inputs: Inputs) -> Iterator[Term]:
    linear, driven = _even_steps(inputs, MOST_IN_WINDOWS), _even_steps(inputs, MOST_IN_WINDOW_PRODUCTS)
    for reach in map(int, inputs.reaches):
        name = f"window of {2 * reach + 2} frames"
        yield Term(name, f"bends {reach}", linear, reach=reach)
        yield Term(f"{name}, quadratic", f"window products {reach}", driven, reach=reach)
        if inputs.radii.size:
            yield Term(f"{name}, with neighbours", f"approaches {reach}", _odd_steps(inputs, 0), reach=reach)


def terms_of(inputs: Inputs, hops: int) -> list[Term]:
    """From the simplest to the most elaborate.

    Neighbours come before nonlinear functions of the place. Those would stand in for a cluster only until it moves.
    """
    terms = [
        *_linear(inputs),
        *_of_bonds(inputs),
        *_of_neighbours(inputs),
        *_nonlinear(inputs),
        *_of_hops(inputs, hops),
    ]
    terms += _of_windows(inputs)
    if (every := _even_steps(inputs, None)).shape[-1] > MOST_LINEAR:
        terms.append(Term(WIDE, WIDE, every))
    return [term for term in terms if inputs.kind_count or not term.by_kind]
