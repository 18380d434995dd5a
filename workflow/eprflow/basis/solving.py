"""The first pass over the data, and the linear solve C w = 2m with its choice of terms and test of detailed balance.

Here m is the mean of the features, and C is the mean of their products. A Cholesky factor of C makes each term
uncorrelated with all simpler terms, and gives it unit variance. A term then adds its squared mean to the bound.
Products between different blocks of time estimate that square without bias, so no term can gain by fitting noise.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float
from scipy.special import chdtri

from eprflow.basis.estimators import Estimator, Moves
from eprflow.basis.features import WIDE, Basis, Weights
from eprflow.basis.frames import Stretch, in_parts
from eprflow.basis.sampling import Modes

MULTIPLIED = 200_000  # the steps from which C is taken, since it need not be as exact as m
ROUNDING = 1e-5  # the ridge that single precision needs, as a share of each feature's variance
PRIOR_STEPS = 5  # a further ridge, which holds back a feature that only about so many steps have
UNSEEN = 1e30  # the ridge for a term whose features are all zero
CLEAR = 2.5  # a term is used if it gains so many standard errors
FEWEST_APART = 8  # from this many blocks on, adjacent blocks are not multiplied, since they may share some memory
FLIPS, WIDE_FLIPS = 9999, 499  # the random reversals in the test of detailed balance
RARE = 1e-3  # the chance that the slow modes of one term pass for a current
EDGE = 1.05  # the factor by which a singular value must exceed the largest that noise gives

Blocks = Bool[np.ndarray, " block"]  # a choice among the blocks of time


class Moments(NamedTuple):
    """The sums of the features and of their products, in each block of time."""

    sums: dict[str, Float[np.ndarray, "block input coupling"]]  # by term
    products: Float[np.ndarray, "block feature feature"]  # for all terms but WIDE, scaled up to all steps
    counts: Float[np.ndarray, " block"]  # the number of steps
    multiplied: int  # the number of steps from which the products were taken
    waiting: float = math.inf  # as `Estimator.waiting`


def _sums_and_features(
    basis: Basis, moves: Moves, chosen: Bool[np.ndarray, "step site"]
) -> tuple[dict[str, np.ndarray], Float[np.ndarray, "feature step"]]:
    """Return each term's sums over all steps, and the features of the `chosen` steps."""
    frame_count, sites = moves.frames.present.shape
    starts = np.flatnonzero(chosen)  # numbered through all frames, like the sites
    steps = moves.steps.reshape(-1, moves.steps.shape[-1])[starts]
    sums: dict[str, np.ndarray] = {}
    features: dict[str, np.ndarray] = {}
    for part in in_parts(frame_count, sites):
        frames = moves.frames.part(part)
        kinds, values = basis.scales.kinds(frames), frames.values.reshape(frames.present.size, -1)
        current = basis.layout.tangent(values, moves.current[part].reshape(len(values), -1)).T.astype(np.float32)
        ends = []  # either end of a step adds half of the step's feature, if that end lies in this part
        for numbers in (starts, starts + sites):
            which = slice(*numbers.searchsorted([part.start * sites, part.stop * sites]))
            where = numbers[which] - part.start * sites
            ends.append((which, where, basis.layout.tangent(values[where], steps[which] / 2).T.astype(np.float32)))
        for name, inputs in basis.evaluate(frames):
            terms = [term for term in basis.terms if term.input == name]
            for term in terms:
                added = (term.factors(current, kinds) @ inputs).sum(0, dtype=float).T
                sums[term.name] = sums.get(term.name, 0) + added
            if name == WIDE or not terms:
                continue
            for which, where, halves in ends:
                at_end = inputs.mT.take(where, -1)
                for term in terms:
                    table = features.setdefault(term.name, np.zeros((*sums[term.name].shape, len(starts)), np.float32))
                    for along_axis, factors in zip(at_end, term.factors(halves, kinds[where]), strict=True):
                        table[..., which] += along_axis[:, None] * factors
    names = [term.name for term in basis.terms if term.name != WIDE]
    return sums, np.concatenate([features[name].reshape(sums[name].size, len(starts)) for name in names])


def measure_moments(
    basis: Basis, estimator: Estimator, stretches: Sequence[Stretch], of_force: bool = False
) -> Moments:
    """Go through the stretches once. With `of_force`, the solve gives D⁻¹b for the drift b, in place of D⁻¹v."""
    size = sum(len(stretch.starts) for stretch in stretches) * estimator.sites

    def measure(stretch: Stretch) -> tuple[int, dict[str, np.ndarray], np.ndarray, int, int]:
        moves = estimator.moves(stretch, basis.scales.reaches)
        rng = np.random.default_rng([stretch.replica, stretch.starts.start])
        chosen = moves.followed & (rng.random(moves.followed.shape) < MULTIPLIED / size)
        sums, features = _sums_and_features(basis, moves._replace(current=moves.drift) if of_force else moves, chosen)
        return stretch.block, sums, features @ features.T, moves.followed.sum(), chosen.sum()

    blocks = 1 + max(stretch.block for stretch in stretches)
    sums: dict[str, np.ndarray] = {}
    products, (counts, multiplied) = np.empty(0), np.zeros((2, blocks))
    for block, added, product, followed, chosen in estimator.map(measure, stretches):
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


def _could_be_a_fluctuation(sums: Float[np.ndarray, " feature"], waiting: float) -> bool:
    """Return whether a term's recorded drift could come from a slow mode that relaxes at equilibrium.

    Such a mode keeps its sign from block to block, as a steady current does. But however slow the mode is, the time
    integral of its drift varies no more than the noise in real steps would. So the sums must stand out of that noise.
    """
    return bool(sums.any() and waiting * (sums @ sums) < chdtri(np.count_nonzero(sums), RARE))


def _whiten(moments: Moments, blocks: Blocks) -> tuple[np.ndarray, np.ndarray, dict[str, slice]]:
    """Return the lower Cholesky factor of C, each block's sums in units where C = 1, and each term's features."""
    flat = {name: sums.reshape(len(sums), -1) for name, sums in moments.sums.items() if name != WIDE}
    edges = itertools.accumulate((sums.shape[1] for sums in flat.values()), initial=0)
    features = dict(zip(flat, itertools.starmap(slice, itertools.pairwise(edges)), strict=True))
    products = moments.products[blocks].sum(0)
    variances = np.diag(products).copy()
    for part in features.values():
        ridge = PRIOR_STEPS * variances[part].mean() / moments.multiplied if variances[part].any() else UNSEEN
        products[part, part] += np.diag(ROUNDING * variances[part] + ridge)
    factor = scipy.linalg.cholesky(products, lower=True)
    sums = scipy.linalg.solve_triangular(factor, np.concatenate(list(flat.values()), 1).T, lower=True).T
    for part in features.values():
        if _could_be_a_fluctuation(sums[blocks, part].sum(0), moments.waiting):
            sums[:, part] = 0
    return factor, sums, features


def _independent_pairs(blocks: Blocks) -> Bool[np.ndarray, "block block"]:
    numbers = np.arange(len(blocks))
    least = 2 if len(blocks) >= FEWEST_APART else 1
    return (np.abs(numbers[:, None] - numbers) >= least) & blocks[:, None] & blocks


def _shrinkage(sums: Float[np.ndarray, "block feature"], blocks: Blocks) -> float:
    """Return the share of a term's squared mean that is signal, or 0 if no signal is clear. It scales the weights."""
    overlaps = (sums @ sums.T)[_independent_pairs(blocks)]
    if not overlaps.sum() > CLEAR * np.sqrt(2 * np.sum(overlaps**2)):
        return 0.0
    return min(overlaps.mean() / np.sum(sums[blocks].mean(0) ** 2), 1.0)


def solve(basis: Basis, moments: Moments, blocks: Blocks) -> list[Weights]:
    """Solve C w = 2m on some blocks of time, with each term shrunk by the share of it that is noise.

    Return the weights without windows, those with windows, and for a series of many channels those of the term WIDE.
    """
    factor, sums, features = _whiten(moments, blocks)
    means = np.zeros((2, len(factor)))
    for term in basis.terms:
        if part := features.get(term.name):
            shrunk = _shrinkage(sums[:, part], blocks) * sums[blocks, part].sum(0)
            # The product of two steps turns up in the window of either, so it has twice the variance that C shows.
            means[:, part] = [0 * shrunk, shrunk / 2] if term.reach else [shrunk, shrunk]
    candidates = [
        {
            name: weights[part].reshape(moments.sums[name].shape[1:]).astype(np.float32)
            for name, part in features.items()
            if weights[part].any()
        }
        for weights in 2 * scipy.linalg.solve_triangular(factor.T, means.T).T
    ]
    return [*candidates, _solve_wide(basis.scales.modes, moments, blocks)] if WIDE in moments.sums else candidates


def gains(moments: Moments) -> dict[str, float]:
    """Return what each term adds to the bound of the simpler terms, in k_B for each step."""
    every = np.ones(len(moments.counts), bool)
    _, sums, features = _whiten(moments, every)
    return {
        name: float(2 * _shrinkage(sums[:, part], every) * np.sum(sums[:, part].sum(0) ** 2) / moments.counts.sum())
        for name, part in features.items()
    }


def random_signs(blocks: int, count: int = FLIPS) -> Float[np.ndarray, "flip block"]:
    """Return −1 for each block that is reversed in time. The first row reverses none, and `count` rows are random."""
    return np.concatenate([np.ones((1, blocks)), np.random.default_rng(0).choice([-1.0, 1.0], (count, blocks))])


def p_value(statistics: Float[np.ndarray, " flip"]) -> float:
    """Return the share of the statistics that are as large as the first, which comes from the real data."""
    return float(np.mean(statistics >= statistics[0] - ROUNDING * abs(statistics[0])))


def p_reversible(basis: Basis, moments: Moments) -> float:
    """Test detailed balance: return how often data that obey it would seem as irreversible as these, in any term.

    Reversing a block flips its sums and keeps its products. So reversing blocks at random gives data that are as likely
    as the real ones, if detailed balance holds and if a block is longer than the system's memory.
    """
    every = np.ones(len(moments.counts), bool)
    _, sums, features = _whiten(moments, every)
    signs, scores = random_signs(len(every)), [np.zeros(FLIPS + 1)]
    # The input of a hop was fitted to the data as they run, so a reversal would change that input too.
    for part in (features[term.name] for term in basis.terms if term.name != WIDE and not term.is_hop):
        overlaps = np.where(_independent_pairs(every), sums[:, part] @ sums[:, part].T, 0)
        if overlaps.any():
            scores.append(((signs @ overlaps) * signs).sum(-1) / np.linalg.norm(overlaps))
    p_values = [p_value(np.max(scores, 0))]
    if WIDE in moments.sums:
        p_values += _p_values_wide(basis.scales.modes, moments)
    return min(len(p_values) * min(p_values), 1.0)  # Bonferroni's correction


# ----- A series of many channels, whose linear features are too many to multiply with each other
#
# For Gaussian channels, C is diagonal in the basis of the modes. The sums form an antisymmetric matrix of circulations
# between pairs of modes. A current in a few planes stands out of that matrix as large singular values.


def _circulations(modes: Modes, moments: Moments) -> tuple[Float[np.ndarray, "block mode mode"], np.ndarray]:
    """Return the sums in units of the noise of one step, and the factors that turn them into weights.

    Angles are left to the other terms. Angles come first, so the modes are the last rows and columns.
    """
    moves = ~modes.odd & modes.step_mixing[:, modes.phases.shape[1] :].any(0)
    count, steps = int(moves.sum()), modes.slowest_steps(None, odd=False)
    sizes = np.linalg.norm(modes.mixing[:, moves], axis=0) / np.linalg.norm(steps[:, steps.shape[1] - count :], axis=0)
    sums = moments.sums[WIDE][:, moments.sums[WIDE].shape[1] - count :, steps.shape[1] - count :] * sizes
    noise = np.hypot(sizes[:, None], sizes)
    return (sums - sums.mT) / noise, noise / sizes / 2


def _solve_wide(modes: Modes, moments: Moments, blocks: Blocks) -> Weights:
    sums, factors = _circulations(modes, moments)
    count, size = moments.counts[blocks].sum(), sums.shape[1]
    left, values, right = np.linalg.svd(sums[blocks].sum(0))
    edge = 2 * np.sqrt(size * count)
    clear = values > EDGE * edge
    planes = (left[:, clear] * np.sqrt(values[clear] ** 2 - edge**2)) @ right[clear]
    rest = left[:, ~clear].T @ sums @ right[~clear].T
    spread_out = _shrinkage(rest.reshape(len(rest), -1), blocks) * (left[:, ~clear] * values[~clear]) @ right[~clear]
    weights = np.zeros_like(moments.sums[WIDE][0], np.float32)
    weights[len(weights) - size :, weights.shape[1] - size :] = 2 * (planes + spread_out) * factors / count
    return {WIDE: weights} if weights.any() else {}


def _p_values_wide(modes: Modes, moments: Moments) -> list[float]:
    """Test detailed balance in the strongest plane, and in all planes together."""
    sums = (_circulations(modes, moments)[0] / np.sqrt(moments.counts.sum())).astype(np.float32)
    norms = []
    for signs in random_signs(len(sums), WIDE_FLIPS).astype(np.float32):
        flipped = np.tensordot(signs, sums, 1)
        squares = np.linalg.eigvalsh(flipped @ flipped.T)
        norms.append([squares.max(initial=0), squares.sum()])
    return [p_value(norm) for norm in np.transpose(norms)]
