"""The compiled sums over neighbours and their gathering transpose, against plain JAX and its autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from networks import assert_close
from systems import periodic, scattered

from eprflow.models import steerable
from eprflow.models.aggregate import aggregate, plain_sum
from eprflow.physics.geometry import minimum_image
from eprflow.physics.neighbours import within

COUPLINGS = {"scalars": steerable.couplings(2)[0][1], "vectors": steerable.couplings(2)[1][1]}


def inputs(channels):
    physics = periodic(36, 0.6)
    x = scattered(physics)[0][0]
    itself = np.arange(36, dtype=np.int32)
    table = np.vstack([itself, within(x, physics["box"], 3.0).T])
    assert (table[1:] == itself).any()  # padding
    apart, real = minimum_image(x - x[table], physics["box"]), table != itself
    contact = real * np.exp(-np.linalg.norm(apart, axis=-1))
    filters = steerable.edges([apart[..., 0], apart[..., 1]], contact, real * 0.5, table).filters
    return filters, jax.random.normal(jax.random.key(0), (36, 3, channels)), table


@pytest.mark.parametrize("into, channels", [("scalars", 3), ("vectors", 16), ("scalars", 20)])
def test_sums_and_their_gradients_equal_those_of_plain_jax(into, channels):
    filters, values, table = inputs(channels)

    def through(total):
        def loss(w, v):
            sums = total(w, v, table, COUPLINGS[into])
            return jnp.sin(sums).sum(), sums

        return jax.jit(jax.grad(loss, (0, 1), has_aux=True))(filters, values)

    jax.tree.map(assert_close, through(aggregate), through(plain_sum))


def test_a_derivative_along_weights_and_values_and_its_gradient_equal_those_of_plain_jax():
    filters, values, table = inputs(16)

    def through(total):
        def field(w, v):
            return jnp.sin(total(w, v, table, COUPLINGS["vectors"]))

        def slope(w, v):
            change = jax.jvp(field, (w, v), (0.5 * w, jnp.cos(v)))[1]
            return change.sum(), change

        return jax.jit(jax.grad(slope, (0, 1), has_aux=True))(filters, values)

    jax.tree.map(assert_close, through(aggregate), through(plain_sum))


def test_the_installed_xla_takes_our_kernel():
    program = jax.jit(aggregate, static_argnums=3).lower(*inputs(3), COUPLINGS["scalars"])
    assert "eprflow_sum" in program.as_text()
