"""The basis: its inputs, its nested terms, and the field F that weights for those terms give.

An input is a set of functions of the frames, each of order one. A term pairs an input with some combinations of a
step's components, and each such pair is a feature. Every feature changes sign when time is reversed, so its mean is
zero wherever detailed balance holds.

Each family below has a function for its inputs and one for its terms. `Basis` puts the families in order.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from eprflow.basis.frames import Frames, Layout
from eprflow.basis.neighbours import Links, WallShells
from eprflow.basis.sampling import Scales
from eprflow.physics.neighbours import Within

# How many of the slowest angles and modes enter each kind of input, and how many of their steps go with nonlinear ones.
MOST_LINEAR, MOST_IN_PRODUCTS, MOST_IN_WINDOWS, MOST_IN_WINDOW_PRODUCTS, MOST_DRIVEN = 20, 4, 6, 2, 6
SATURATION = 3.0  # standard deviations, beyond which products stop growing
CHAIN_REACH = 3  # the input "chains" sees so many bonds far
WIDE = "all channels"  # the linear term of a series that has more than MOST_LINEAR channels

Input = Float[np.ndarray, "axis site input"]  # scalars have one axis; sites are numbered through all frames
NamedInputs = Iterator[tuple[str, Input]]
Couplings = Float[np.ndarray, "axis component+1 coupling"]  # how each axis of an input is paired with a step
Weights = dict[str, Float[np.ndarray, "input coupling"]]  # by term; a term that is left out has the weight zero


class Term(NamedTuple):
    name: str
    input: str
    couplings: Couplings
    needs: Literal["one site", "neighbours", "other frames"] = "one site"  # what the input depends on
    is_linear: bool = False
    by_kind: bool = False  # the term says how the kinds of particle differ from each other
    reach: int = 0  # the frames that the input's window extends to either side
    is_hop: bool = False  # the input comes from an earlier solve

    def for_each_kind(self) -> "Term":
        return self._replace(name=f"{self.name}, by kind", by_kind=True)

    def factors(self, steps: np.ndarray, kinds: np.ndarray) -> Float[np.ndarray, "axis coupling site"]:
        """Return the factors that turn the input into features, for steps on (component + 1, site)."""
        factors = np.float32(self.couplings.mT) @ steps
        if not self.by_kind:
            return factors
        return (factors[:, :, None] * kinds.T).reshape(len(factors), factors.shape[1] * kinds.shape[1], len(kinds))


def _even_steps(scales: Scales, count: int | None) -> Couplings:
    """Couple to the steps of the slowest even modes. Those steps are odd in time, so the input must be even."""
    return np.pad(scales.modes.slowest_steps(count, odd=False), ((0, 1), (0, 0)))[None]


def _odd_steps(scales: Scales, count: int) -> Couplings:
    """Couple to the steps of the slowest velocities and to the elapsed time. The input must be odd in time."""
    couplings = np.pad(scales.modes.slowest_steps(count, odd=True), ((0, 1), (0, 1)))
    couplings[-1, -1] = 1
    return couplings[None]


def _vector_steps(scales: Scales, chiral: bool = False) -> Couplings:
    """Couple a vector input u to the step Δ of each variable: as u·Δ, or if `chiral` as the components of u × Δ."""
    layout, axes = scales.layout, np.eye(scales.layout.dimension)
    matrices = [np.outer(a, b) - np.outer(b, a) for a, b in itertools.combinations(axes, 2)] if chiral else [axes]
    scaled = np.eye(layout.count, layout.count + 1) / scales.units[:, None]
    return np.stack([matrix @ scaled[components] for components in layout.moving.values() for matrix in matrices], -1)


def _vector_terms(scales: Scales, name: str, is_linear: bool = False) -> Iterator[Term]:
    """Yield the terms of a vector input that comes from other particles: plain, by kind, and chiral."""
    term = Term(name, name, _vector_steps(scales), "neighbours", is_linear)
    yield from (term, term.for_each_kind())
    if scales.layout.dimension > 1:
        yield term._replace(name=f"{name}, chiral", couplings=_vector_steps(scales, chiral=True))


def _products(first: np.ndarray, second: np.ndarray | None = None) -> Float[np.ndarray, "site product"]:
    """Multiply each column with each column of `second`, or else of `first`. Outliers saturate."""
    first = SATURATION * np.tanh(first / SATURATION)
    if second is None:
        rows, columns = np.triu_indices(first.shape[1])
        return first[:, rows] * first[:, columns]
    second = SATURATION * np.tanh(second / SATURATION)
    return (first[:, :, None] * second[:, None]).reshape(len(first), first.shape[1] * second.shape[1])


# ----- One site: drifts, and currents in traps and between channels


def _site_inputs(scales: Scales, frames: Frames, coordinates: np.ndarray) -> NamedInputs:
    def slowest(count: int | None, odd: bool) -> np.ndarray:
        return coordinates[:, scales.modes.slowest_coordinates(count, odd)]

    sites, offsets = len(coordinates), (frames.offsets / scales.sizes[0]).astype(np.float32)
    yield "one", np.ones((1, sites, 1), np.float32)
    yield "even", slowest(MOST_LINEAR, odd=False)[None]
    yield "odd", slowest(MOST_LINEAR, odd=True)[None]
    yield WIDE, slowest(None, odd=False)[None]
    yield "offsets", offsets.reshape(1, sites, -1)
    if scales.few == frames.present.shape[1]:  # each particle has separate weights for the offsets of all
        by_particle = np.einsum("ij,fk->fijk", np.eye(scales.few, dtype=np.float32), offsets.reshape(len(offsets), -1))
        yield "each other", by_particle.reshape(1, sites, -1)
    even, odd = slowest(MOST_IN_PRODUCTS, odd=False), slowest(MOST_IN_PRODUCTS, odd=True)
    yield "even products", np.concatenate([_products(even), _products(odd)], -1)[None]
    yield "odd products", _products(even, odd)[None]
    for number, bumps in enumerate(scales.bumps):
        yield f"bumps {number}", bumps(coordinates[:, scales.place])[None]


def _linear_terms(scales: Scales) -> Iterator[Term]:
    steps = _even_steps(scales, MOST_LINEAR)
    shared = [Term("drift", "one", steps, is_linear=True), Term("linear", "even", steps, is_linear=True)]
    if scales.radii.size and scales.layout.from_steps:
        shared.append(Term("about the track's centre", "offsets", steps, "other frames", is_linear=True))
    yield from shared
    yield from (term.for_each_kind() for term in shared)
    if scales.modes.odd.any():
        yield Term("linear in velocities", "odd", _odd_steps(scales, MOST_LINEAR), is_linear=True)
    if scales.few:
        yield Term("linear in each other", "each other", steps, "other frames", is_linear=True)


def _nonlinear_terms(scales: Scales) -> Iterator[Term]:
    steps = _even_steps(scales, MOST_DRIVEN)
    yield Term("quadratic", "even products", steps)
    if scales.modes.odd.any():
        yield Term("quadratic, with velocities", "odd products", _odd_steps(scales, MOST_DRIVEN))
    for number, fineness in enumerate(("coarse", "fine")[: len(scales.bumps)]):
        yield Term(f"{fineness} bumps", f"bumps {number}", steps)


# ----- Windows of many frames: hidden variables, and smooth motion


def _window_inputs(scales: Scales, frames: Frames, coordinates: np.ndarray) -> NamedInputs:
    mixing = scales.modes.slowest_steps(MOST_IN_WINDOWS, odd=False).astype(np.float32)
    # A position that moves with the stage, times a bend, would tell which way time runs.
    count = 0 if scales.are_relative else MOST_IN_WINDOW_PRODUCTS
    slowest = coordinates[:, scales.modes.slowest_coordinates(count, odd=False)]
    for number, reach in enumerate(scales.reaches[: frames.bends.shape[2]]):
        bends = frames.bends[:, :, number].reshape(len(coordinates), -1) @ mixing
        yield f"bends {reach}", bends[None]
        bends = bends[:, :MOST_IN_WINDOW_PRODUCTS]
        slopes = frames.slopes[:, :, number].reshape(len(coordinates), -1) @ mixing[:, :MOST_IN_WINDOW_PRODUCTS]
        products = [_products(slowest, bends), _products(bends), _products(slopes)]
        yield f"window products {reach}", np.concatenate(products, -1)[None]


def _window_terms(scales: Scales) -> Iterator[Term]:
    for reach in map(int, scales.reaches):
        name, term = f"window of {2 * reach + 2} frames", functools.partial(Term, needs="other frames", reach=reach)
        yield term(name, f"bends {reach}", _even_steps(scales, MOST_IN_WINDOWS), is_linear=True)
        yield term(f"{name}, quadratic", f"window products {reach}", _even_steps(scales, MOST_IN_WINDOW_PRODUCTS))
        if scales.radii.size:
            yield term(f"{name}, with neighbours", f"approaches {reach}", _odd_steps(scales, 0))


# ----- Bonds: heat that flows along a molecule, and propulsion along a chain


def _carried(scales: Scales, frames: Frames) -> Iterator[tuple[str, Float[np.ndarray, "site axis"]]]:
    """Yield the orientations and the velocities, scaled to a size of one."""
    for name, components in scales.layout.carried.items():
        yield name, frames.values[..., components].reshape(frames.present.size, -1) / scales.sizes[components]


def _across_bonds(bonds: Links, vectors: Float[np.ndarray, "site axis"]) -> Input:
    """Return the sums over each site's bonds that are linear in the sites' `vectors`."""
    at_site, at_partner = bonds.at_both_ends(vectors)
    return bonds.totals(at_site, at_partner, bonds.sense * at_partner, bonds.along(at_site), bonds.along(at_partner))


def _bond_inputs(scales: Scales, frames: Frames, bonds: Links) -> NamedInputs:
    vectors = bonds.unit * np.float32(bonds.lengths / scales.bond_radii[-1])
    weighted = [vectors * weight for weight in (1, bonds.sense, *scales.kinds(frames)[bonds.neighbour].T)]
    totals = bonds.totals(*weighted)
    yield "bonds", totals
    yield "bond lengths", bonds.by_shell(*weighted)
    for name, carried in _carried(scales, frames):
        yield f"bonded {name}", _across_bonds(bonds, carried)
    if scales.has_chains:
        first = totals[..., :2]  # a chain's curvature and its tangent
        second = np.concatenate([_across_bonds(bonds, vectors) for vectors in first.T], -1)
        third = bonds.totals(*(bonds.at_both_ends(vectors)[1] for vectors in second.T))
        is_end = np.bincount(bonds.site, minlength=bonds.sites) == 1
        yield "chains", np.concatenate([np.where(is_end[:, None], first, 0), second, third], -1)


def _bond_terms(scales: Scales) -> Iterator[Term]:
    if not scales.bond_radii.size:
        return
    yield from _vector_terms(scales, "bonds", is_linear=True)
    for name in scales.layout.carried:
        yield from _vector_terms(scales, f"bonded {name}")
    yield from _vector_terms(scales, "bond lengths")
    if scales.has_chains:
        yield from _vector_terms(scales, "chains")


# ----- Neighbours and walls: contacts, swimming, alignment and chirality


def _neighbour_inputs(scales: Scales, frames: Frames, near: Links, walls: WallShells | None) -> NamedInputs:
    directions = near.by_shell(near.unit)
    yield "neighbours", directions
    if scales.has_kinds:
        yield "neighbours' kinds", near.by_shell(*(near.unit * kind[near.neighbour] for kind in scales.kinds(frames).T))
    for name, carried in _carried(scales, frames):
        at_ends = near.at_both_ends(carried)
        yield f"neighbours' {name}", near.by_shell(*at_ends, *map(near.along, at_ends))
    for number, reach in enumerate(scales.reaches[: frames.slopes.shape[2]]):
        slopes = frames.slopes[:, :, number, scales.layout.x].reshape(near.sites, -1)
        yield f"approaches {reach}", np.einsum("ask,sa->sk", directions, np.float32(slopes / scales.units[0]))[None]
    if walls:
        across = [walls.across(carried) for _, carried in _carried(scales, frames)]
        yield "walls", np.concatenate([walls.directions(), *across], -1)


def _neighbour_terms(scales: Scales) -> Iterator[Term]:
    if not scales.radii.size:
        return
    yield from _vector_terms(scales, "neighbours")
    for name in scales.layout.carried:
        yield from _vector_terms(scales, f"neighbours' {name}")
    if scales.has_kinds:
        yield from _vector_terms(scales, "neighbours' kinds")
    if scales.wall_radii.size:
        yield Term("walls", "walls", _vector_steps(scales))


# ----- Hops: pushes that travel through a cluster or along bonds


def _hop_input(field: np.ndarray, near: Links, bonds: Links | None, walls: WallShells | None) -> Input:
    """Return the forces of springs to each shell, bond and wall, if the particles were displaced by `field`.

    Contacts and bonds pass a push on in this way, so each hop lets the fit reach one neighbour further.
    """
    at_site, at_neighbour = near.at_both_ends(field)
    forces = [near.by_shell(near.along(at_neighbour - at_site))]
    if bonds:
        forces.append(_across_bonds(bonds, field))
    if walls:
        forces.append(walls.across(field))
    return np.concatenate(forces, -1)


def _hop_terms(scales: Scales, hops: int) -> Iterator[Term]:
    for number in range(hops):  # the sums over neighbours count as the first hop
        yield Term(f"hop {number + 2}", f"hop {number}", _vector_steps(scales), "neighbours", is_hop=True)


class _FieldSums:
    """Adds up the fields of several sets of weights as the inputs come, since all inputs at once would be too large."""

    def __init__(self, terms: Sequence[Term], sets: Sequence[Weights], kinds: np.ndarray, components: slice) -> None:
        self.kinds = np.column_stack([np.ones(len(kinds), np.float32), kinds])
        shape = len(sets), self.kinds.shape[1], terms[0].couplings[0, components].shape[0]
        self.totals = np.zeros((len(kinds), *shape), np.float32)
        self.matrices: dict[str, Float[np.ndarray, "axis input set kind component"]] = {}  # for the inputs to come
        for term, (number, weights) in itertools.product(terms, enumerate(sets)):
            if term.name in weights:
                axes, _, couplings = term.couplings.shape
                by_kind = weights[term.name].reshape(len(weights[term.name]), couplings, -1)
                matrix = self.matrices.setdefault(term.input, np.zeros((axes, len(by_kind), *shape), np.float32))
                which = slice(1, None) if term.by_kind else slice(1)
                matrix[:, :, number, which] += by_kind.mT @ term.couplings[:, None, components].mT

    def add(self, name: str, values: Input) -> None:
        for along_axis, matrix in zip(values, self.matrices.pop(name, ()), strict=False):
            self.totals += (along_axis @ matrix.reshape(len(matrix), -1)).reshape(self.totals.shape)

    def field(self, number: int) -> Float[np.ndarray, "site component"]:
        return np.einsum("skc,sk->sc", self.totals[:, number], self.kinds)


@dataclasses.dataclass(frozen=True)
class Basis:
    """All terms that suit a recording."""

    scales: Scales
    hops: tuple[Weights, ...] = ()  # the weights of earlier solves, whose fields are passed on to the neighbours

    @property
    def layout(self) -> Layout:
        return self.scales.layout

    @functools.cached_property
    def terms(self) -> list[Term]:
        """The terms, from the simplest to the most elaborate. Each is judged by what it adds to the earlier ones.

        Neighbours come before nonlinear functions of the position, which stand in for a cluster only until it moves.
        """
        scales = self.scales
        terms = [*_linear_terms(scales), *_bond_terms(scales), *_neighbour_terms(scales), *_nonlinear_terms(scales)]
        terms += [*_hop_terms(scales, len(self.hops)), *_window_terms(scales)]
        if (all_steps := _even_steps(scales, None)).shape[-1] > MOST_LINEAR:
            terms.append(Term(WIDE, WIDE, all_steps, is_linear=True))
        return [term for term in terms if scales.has_kinds or not term.by_kind]

    def reach(self, weights: Weights) -> int:
        """Return the reach of the longest window that has any weight."""
        return max((term.reach for term in self.terms if term.name in weights), default=0)

    def evaluate(self, frames: Frames) -> NamedInputs:
        """Yield every input for these frames, with its name. Sites are numbered through all frames."""
        scales, layout, sites = self.scales, self.layout, frames.present.size
        pushed = layout.slices.get("p", layout.x)  # the variable on which forces act
        earlier = _FieldSums(self.terms, self.hops, scales.kinds(frames), pushed)
        x = frames.values[..., layout.x]

        def in_order() -> NamedInputs:
            coordinates = scales.modes.coordinates(frames.values.reshape(sites, -1))
            yield from _site_inputs(scales, frames, coordinates)
            yield from _window_inputs(scales, frames, coordinates)
            bonds = walls = None
            if layout.bonded and scales.bond_radii.size:
                bonds = Links(layout.bonded.pairs(x, frames.present, layout.periods), sites, scales.bond_radii)
                yield from _bond_inputs(scales, frames, bonds)
            if not scales.radii.size:
                return
            near = Links(Within(scales.radii[-1]).pairs(x, frames.present, layout.periods), sites, scales.radii)
            if layout.walls and scales.wall_radii.size:
                walls = WallShells(layout.walls, x.reshape(sites, -1), scales.wall_radii)
            yield from _neighbour_inputs(scales, frames, near, walls)
            for number in range(len(self.hops)):
                yield f"hop {number}", _hop_input(earlier.field(number) * scales.units[pushed], near, bonds, walls)

        for name, values in in_order():
            earlier.add(name, values)
            yield name, values

    def fields(self, frames: Frames, *sets: Weights) -> list[Float[np.ndarray, "frame site component+1"]]:
        """Return F for each set of weights. F is the thermodynamic force D⁻¹v, in k_B per unit of each component."""
        sums = _FieldSums(self.terms, sets, self.scales.kinds(frames), slice(None))
        remaining = self.evaluate(frames)
        while sums.matrices and (named := next(remaining, None)):
            sums.add(*named)
        present = frames.present[..., None]
        fields = (sums.field(number).reshape(*frames.present.shape, -1) * present for number in range(len(sets)))
        return [self.layout.tangent(frames.values, field.astype(float)) for field in fields]
