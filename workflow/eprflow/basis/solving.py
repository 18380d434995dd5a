"""The linear solve, C w = 2m, with the choice among nested terms and the test of detailed balance.

Here m is the mean of the features, and C that of their products. A Cholesky factor of C makes each term uncorrelated
with all simpler ones, and of unit variance. What a term adds to the bound is then its squared mean. Products between
different blocks of time estimate that without bias, so no term can gain by fitting noise.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float
from scipy.special import chdtri

from eprflow.basis.features import Basis, Weights
from eprflow.basis.inputs import WIDE
from eprflow.basis.moments import Moments

ROUNDING = 1e-5  # the ridge that single precision needs, as a share of each feature's variance
PRIOR_STEPS = 5  # a feature that is as rare as so many steps of its term is held back
UNSEEN = 1e30  # the ridge for a term whose features are all zero
CLEAR = 2.5  # standard errors by which a term must gain, to be used
FEWEST_APART = 8  # blocks, from which on neighbouring ones are not multiplied, since they may share some memory
FLIPS = 9999
RARE = 1e-3  # the chance that the slow modes of one term pass for a current


class Whitened(NamedTuple):
    factor: Float[np.ndarray, "feature feature"]  # the lower Cholesky factor of C
    sums: Float[np.ndarray, "block feature"]  # in units in which C is the identity
    terms: dict[str, slice]


def _could_be_a_fluctuation(sums: Float[np.ndarray, " feature"], waiting: float) -> bool:
    """Whether a term's recorded drift could be that of a slow mode which is relaxing, at equilibrium.

    Such a mode keeps its sign from block to block, as a steady current does. But however slow it is, the time integral
    of its drift varies no more than the noise in real steps would. So the sums must stand out of that noise.
    """
    return bool(sums.any() and waiting * (sums @ sums) < chdtri(np.count_nonzero(sums), RARE))


def _whitened(moments: Moments, blocks: Bool[np.ndarray, " block"]) -> Whitened:
    flat = {name: sums.reshape(len(sums), -1) for name, sums in moments.sums.items() if name != WIDE}
    edges = itertools.accumulate((sums.shape[1] for sums in flat.values()), initial=0)
    terms = dict(zip(flat, itertools.starmap(slice, itertools.pairwise(edges)), strict=True))
    products = moments.products[blocks].sum(0)
    variances = np.diag(products).copy()
    for features in terms.values():
        rare = PRIOR_STEPS * variances[features].mean() / moments.multiplied if variances[features].any() else UNSEEN
        products[features, features] += np.diag(ROUNDING * variances[features] + rare)
    factor = scipy.linalg.cholesky(products, lower=True)
    sums = scipy.linalg.solve_triangular(factor, np.concatenate(list(flat.values()), 1).T, lower=True).T
    for features in terms.values():
        if _could_be_a_fluctuation(sums[blocks, features].sum(0), moments.waiting):
            sums[:, features] = 0
    return Whitened(factor, sums, terms)


def apart(blocks: Bool[np.ndarray, " block"]) -> Bool[np.ndarray, "block block"]:
    """The pairs of these blocks that are taken to be independent."""
    numbers = np.arange(len(blocks))
    least = 2 if len(blocks) >= FEWEST_APART else 1
    return (np.abs(numbers[:, None] - numbers) >= least) & blocks[:, None] & blocks


def shrinkage(sums: Float[np.ndarray, "block feature"], blocks: Bool[np.ndarray, " block"]) -> float:
    """The share of a term's squared mean that is signal, or 0 if that is unclear. Its weights are scaled by it."""
    pairs = apart(blocks)
    overlaps = (sums @ sums.T)[pairs]
    if not overlaps.sum() > CLEAR * np.sqrt(2 * np.sum(overlaps**2)):
        return 0.0
    return min(overlaps.mean() / np.sum(sums[blocks].mean(0) ** 2), 1.0)


def solved(basis: Basis, moments: Moments, blocks: Bool[np.ndarray, " block"]) -> tuple[Weights, Weights]:
    """The best weights for these blocks of time: without windows, and with them."""
    factor, sums, terms = _whitened(moments, blocks)
    means = np.zeros((2, len(factor)))
    for term in basis.terms:
        if term.name != WIDE:
            features = terms[term.name]
            shrunk = shrinkage(sums[:, features], blocks) * sums[blocks, features].sum(0)
            # The product of two steps turns up in the window of either, so it has twice the variance that C shows.
            means[:, features] = [0 * shrunk, shrunk / 2] if term.reach else [shrunk, shrunk]
    both = 2 * scipy.linalg.solve_triangular(factor.T, means.T).T

    def by_term(weights: np.ndarray) -> Weights:
        shaped = {name: weights[features].reshape(moments.sums[name].shape[1:]) for name, features in terms.items()}
        return {name: values.astype(np.float32) for name, values in shaped.items() if values.any()}

    return by_term(both[0]), by_term(both[1])


def gains(moments: Moments) -> dict[str, float]:
    """What each term adds to the simpler ones: to the entropy of a typical step, by the quadratic bound."""
    every = np.ones(len(moments.counts), bool)
    _, sums, terms = _whitened(moments, every)
    squares = {
        name: shrinkage(sums[:, part], every) * np.sum(sums[:, part].sum(0) ** 2) for name, part in terms.items()
    }
    return {name: float(2 * square / moments.counts.sum()) for name, square in squares.items()}


def random_signs(blocks: int, count: int) -> Float[np.ndarray, "flip block"]:
    """Ways to reverse some blocks. The first reverses none."""
    return np.concatenate([np.ones((1, blocks)), np.random.default_rng(0).choice([-1.0, 1.0], (count, blocks))])


def share_as_large(statistics: Float[np.ndarray, " flip"]) -> float:
    """The p-value of the first, which is that of the real data."""
    return float(np.mean(statistics >= statistics[0] - ROUNDING * abs(statistics[0])))


def p_reversible(basis: Basis, moments: Moments) -> float:
    """How often data that obey detailed balance would look as irreversible as these, in any term.

    Reversing a block flips its sums and keeps its products. So reversing blocks at random gives data that are as
    likely as the real ones if detailed balance holds, and if a block is longer than the system's memory.
    """
    every = np.ones(len(moments.counts), bool)
    _, sums, terms = _whitened(moments, every)
    signs, scores = random_signs(len(every), FLIPS), [np.zeros(FLIPS + 1)]
    # The input of a hop was fitted to the data as they run, so it would not stay as it is.
    for features in (terms[term.name] for term in basis.terms if term.name != WIDE and not term.is_hop):
        overlaps = sums[:, features] @ sums[:, features].T * apart(every)
        if overlaps.any():
            scores.append(((signs @ overlaps) * signs).sum(-1) / np.linalg.norm(overlaps))
    return share_as_large(np.max(scores, 0))
