"""The one pass over the data that the solve needs: the features' sums, and their products, in each block of time."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from eprflow.basis.estimators import Estimator, Moves
from eprflow.basis.features import Basis, paired
from eprflow.basis.inputs import WIDE
from eprflow.basis.stretches import Stretch, in_parts

MULTIPLIED = 200_000  # steps from which the products are taken. They need not be as exact as the sums.


@dataclasses.dataclass(frozen=True)
class Moments:
    sums: dict[str, Float[np.ndarray, "block input coupling"]]  # by term
    products: Float[np.ndarray, "block feature feature"]  # of all terms but WIDE, scaled up to all steps
    counts: Float[np.ndarray, " block"]  # the steps
    multiplied: int  # how many of all the steps the products were taken from
    # The time between frames over that of a virtual step. It is infinite for real steps, whose sums have no memory.
    waiting: float = math.inf


def _sums_and_features(
    basis: Basis, moves: Moves, chosen: Bool[np.ndarray, "step site"]
) -> tuple[dict[str, np.ndarray], Float[np.ndarray, "feature step"]]:
    """Each term's sums over all steps, and the features of the `chosen` steps."""
    frames, sites = moves.frames.present.shape
    starts = np.flatnonzero(chosen)  # numbered through all frames, like the sites
    steps = moves.steps.reshape(-1, moves.steps.shape[-1])[starts]
    sums: dict[str, np.ndarray] = {}
    features: dict[str, np.ndarray] = {}
    for part in in_parts(frames, sites):
        seen = moves.frames.part(part)
        kinds, values = basis.inputs.kinds(seen), seen.values.reshape(seen.present.size, -1)
        current = basis.variables.tangent(values, moves.current[part].reshape(len(values), -1)).T.astype(np.float32)
        ends = []  # for either end of the chosen steps: which of them lie in this part, where, and half of each step
        for numbers in (starts, starts + sites):
            which = slice(*numbers.searchsorted([part.start * sites, part.stop * sites]))
            where = numbers[which] - part.start * sites
            ends.append((which, where, basis.variables.tangent(values[where], steps[which] / 2).T.astype(np.float32)))
        for name, inputs in basis.evaluated(seen):
            terms = [term for term in basis.terms if term.input == name]
            for term in terms:
                added = (paired(term, current, kinds) @ inputs).sum(0, dtype=float).T
                sums[term.name] = sums.get(term.name, 0) + added
            for which, where, halves in ends if terms and name != WIDE else ():
                at_end = inputs.mT.take(where, -1)
                for term in terms:
                    table = features.setdefault(term.name, np.zeros((*sums[term.name].shape, len(starts)), np.float32))
                    for along_axis, factors in zip(at_end, paired(term, halves, kinds[where]), strict=True):
                        table[..., which] += along_axis[:, None] * factors
    in_order = [features[t.name].reshape(sums[t.name].size, len(starts)) for t in basis.terms if t.name != WIDE]
    return sums, np.concatenate(in_order)


def moments_of(basis: Basis, estimator: Estimator, stretches: Sequence[Stretch], of_force: bool = False) -> Moments:
    """With `of_force`, the sums are those whose solve gives D⁻¹b, for the drift b, in place of D⁻¹v."""
    size = sum(len(stretch.starts) for stretch in stretches) * estimator.trajectory.sizes["particle"]

    def measured(stretch: Stretch) -> tuple[dict[str, np.ndarray], np.ndarray, int, int]:
        moves = estimator.moves(stretch, basis.inputs.reaches)
        rng = np.random.default_rng([stretch.replica, stretch.starts.start])
        chosen = moves.followed & (rng.random(moves.followed.shape) < MULTIPLIED / size)
        sums, features = _sums_and_features(basis, moves._replace(current=moves.drift) if of_force else moves, chosen)
        return sums, features @ features.T, moves.followed.sum(), chosen.sum()

    blocks = 1 + max(stretch.block for stretch in stretches)
    sums: dict[str, np.ndarray] = {}
    products, (counts, multiplied) = np.empty(0), np.zeros((2, blocks))
    for (block, *_), (added, product, followed, chosen) in zip(
        stretches, estimator.map(measured, stretches), strict=True
    ):
        if not sums:
            sums = {term.name: np.zeros((blocks, *added[term.name].shape)) for term in basis.terms}
            products = np.zeros((blocks, *product.shape))
        for name, values in added.items():
            sums[name][block] += values
        products[block] += product
        counts[block] += followed
        multiplied[block] += chosen
    products *= (counts / np.maximum(multiplied, 1))[:, None, None]
    return Moments(sums, products, counts, int(multiplied.sum()), estimator.waiting)
