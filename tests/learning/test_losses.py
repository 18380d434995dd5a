"""The losses, on free swimmers in a trap, where v is known."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import TRAP

from eprflow.config.stages import Training
from eprflow.learning.losses import Example, objective
from eprflow.models.batch import Batch
from eprflow.models.model import Velocity
from eprflow.models.networks.base import Network
from eprflow.physics.gaussian import Gaussian
from eprflow.physics.state import State
from eprflow.physics.systems import system_from

SYSTEM = system_from(TRAP | {"n_particles": 2, "k": 0.0, "eps": 0.2})
EXACT = Gaussian.free_in_trap(SYSTEM)
N = 200_000


class Scaled(Network):
    factor: float

    def __call__(self, batch):
        return State(*(self.factor * (row[0] * batch.x + row[1] * batch.g) for row in EXACT.velocity))


@functools.cache
def example():
    rng = np.random.default_rng(0)
    x, g = np.float32(rng.multivariate_normal([0, 0], EXACT.covariance, (N, 2, 2))).transpose(3, 0, 1, 2)
    # Each state comes with all four signs of its two probes in x, so that their cross terms cancel exactly.
    first, second = (State(*np.float32(rng.normal(size=(2, *x.shape)))) for _ in range(2))
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    copies = [(x, g, State(a * first.x, first.g), State(b * second.x, second.g)) for a, b in signs]
    x, g, *normals = jax.tree.map(lambda *parts: np.concatenate(parts), *copies)
    ones = jnp.ones(len(x))
    return Example(Batch(State(x, g), 0.3 * ones, 0 * ones, jnp.ones((len(x), 2))), tuple(normals), ones)


def loss(factor, **settings):
    velocity = Velocity((Scaled(SYSTEM, SYSTEM.learned, jnp.float32(factor)),))
    return float(eqx.filter_jit(objective)(velocity, SYSTEM, example(), Training(**settings)).mean())


@pytest.mark.parametrize("name", ["score_matching", "denoising"])
def test_the_loss_is_the_squared_error_of_the_score_less_a_constant(name):
    score_of_v = np.linalg.solve(EXACT.diffusion, EXACT.velocity)
    size = np.trace(score_of_v @ EXACT.covariance @ score_of_v.T) / 2
    for factor in (0.5, 1, 2):
        assert loss(factor, loss=name) == pytest.approx(((factor - 1) ** 2 - 1) * size, abs=0.02 * size)


def test_two_probes_leave_the_squared_residual_unbiased():
    # For v̂ = c v the residual is c (1 − c) |v|²_{D⁻¹}, pointwise.
    batch = example().batch
    v = Scaled(SYSTEM, SYSTEM.learned, 1.0)(batch)
    epr = (v.x**2 / SYSTEM.eps + v.g**2 / SYSTEM.gamma).sum((1, 2))
    expected = np.mean((0.25 * epr) ** 2) / 8
    assert loss(0.5, lambda1=0, lambda2=1) == pytest.approx(expected, rel=0.02)
    assert abs(loss(1, lambda1=0, lambda2=1)) < 0.02 * expected


def test_smoothing_adds_the_mean_square_of_the_probed_divergence():
    (xx, xg), (gx, gg) = EXACT.velocity
    ratio = SYSTEM.variable("x").probe_length / SYSTEM.variable("g").probe_length
    squares = 4 * xx**2 + 2 * (xg / ratio) ** 2, 4 * gg**2 + 2 * (gx * ratio) ** 2
    expected = sum(
        square / SYSTEM.loss_scale(variable) ** 2
        for square, variable in zip(squares, SYSTEM.learned_variables, strict=True)
    )
    assert loss(1, smoothing=0.5) - loss(1) == pytest.approx(0.5 * expected, rel=0.01)
