"""The basis as a whole: its features, and the field F that weights for them give."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from eprflow.basis.frames import Frames
from eprflow.basis.inputs import Input, Inputs, Named
from eprflow.basis.terms import Term, terms_of
from eprflow.basis.variables import Layout

Weights = dict[str, Float[np.ndarray, "input coupling"]]  # by term; one that is left out has none


class FieldSums:
    """The fields of several sets of weights, added up as the inputs come."""

    def __init__(self, terms: Sequence[Term], sets: Sequence[Weights], kinds: np.ndarray, components: slice) -> None:
        self.kinds = np.column_stack([np.ones(len(kinds), np.float32), kinds])
        self.shape = len(sets), self.kinds.shape[1], terms[0].couplings[0, components].shape[0]
        self.totals = np.zeros((len(kinds), *self.shape), np.float32)
        self.matrices: dict[str, np.ndarray] = {}  # by input, on (axis, input, set, kind, component)
        for term in terms:
            axes, _, couplings = term.couplings.shape
            for number, weights in enumerate(sets):
                if term.name in weights:
                    by_kind = weights[term.name].reshape(len(weights[term.name]), couplings, -1)
                    matrix = self.matrices.setdefault(
                        term.input, np.zeros((axes, len(by_kind), *self.shape), np.float32)
                    )
                    which = slice(1, None) if term.by_kind else slice(1)
                    matrix[:, :, number, which] += by_kind.mT @ term.couplings[:, None, components].mT

    def add(self, name: str, values: Input) -> None:
        for along_axis, matrix in zip(values, self.matrices.pop(name, ()), strict=False):
            self.totals += (along_axis @ matrix.reshape(len(matrix), -1)).reshape(self.totals.shape)

    def field(self, number: int) -> Float[np.ndarray, "site component"]:
        return np.einsum("skc,sk->sc", self.totals[:, number], self.kinds)


@dataclasses.dataclass(frozen=True)
class Basis:
    inputs: Inputs
    hops: tuple[Weights, ...] = ()  # those of earlier solves, whose fields are passed on to the neighbours

    @property
    def variables(self) -> Layout:
        return self.inputs.variables

    @functools.cached_property
    def terms(self) -> list[Term]:
        return terms_of(self.inputs, len(self.hops))

    def reach(self, weights: Weights) -> int:
        """That of the longest window that has any weight."""
        return max((term.reach for term in self.terms if term.name in weights), default=0)

    def evaluated(self, frames: Frames) -> Named:
        """All inputs for these frames, by name."""
        pushed = self.variables.slices.get("p", self.variables.x)  # the block on which forces act
        earlier = FieldSums(self.terms, self.hops, self.inputs.kinds(frames), pushed)

        def in_order() -> Named:
            yield from self.inputs.of_sites(frames)
            if bonds := self.inputs.bonds(frames):
                yield from self.inputs.of_bonds(frames, bonds)
            if self.inputs.radii.size:
                shells, walls = self.inputs.shells(frames), self.inputs.walls(frames)
                yield from self.inputs.of_neighbours(frames, shells)
                if walls:
                    yield "walls", self.inputs.of_walls(frames, walls)
                for number in range(len(self.hops)):
                    field = earlier.field(number) * self.inputs.units[pushed]
                    yield f"hop {number}", self.inputs.of_field(field, shells, bonds, walls)

        for name, values in in_order():
            earlier.add(name, values)
            yield name, values

    def fields(self, frames: Frames, *sets: Weights) -> list[Float[np.ndarray, "frame site component+1"]]:
        """F for each set of weights. It is the thermodynamic force D⁻¹v, in k_B per unit of each coordinate."""
        sums = FieldSums(self.terms, sets, self.inputs.kinds(frames), slice(None))
        remaining = self.evaluated(frames)
        while sums.matrices and (named := next(remaining, None)):
            sums.add(*named)
        present = frames.present[..., None]
        fields = (sums.field(number).reshape(*frames.present.shape, -1) * present for number in range(len(sets)))
        return [self.variables.tangent(frames.values, field.astype(float)) for field in fields]


def paired(term: Term, steps: np.ndarray, kinds: np.ndarray) -> Float[np.ndarray, "axis coupling site"]:
    """What a term's inputs are multiplied by to give its features, for steps on (component + 1, site)."""
    factors = np.float32(term.couplings.mT) @ steps
    if term.by_kind:
        return (factors[:, :, None] * kinds.T).reshape(len(factors), factors.shape[1] * kinds.shape[1], len(kinds))
    return factors
