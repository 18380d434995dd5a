"""The compiled product of matrices, against NumPy and JAX's derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from networks import assert_close

from eprflow.models.product import product, side_by_side, summed


def whole_numbers(*shape):
    """Their sums are exact, in whatever order."""
    return np.random.default_rng(shape).integers(-9, 10, shape).astype(np.float32)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 20), st.integers(1, 300), st.integers(1, 40), st.booleans())
@example(12, 256, 32, True)
@example(1, 1, 1, False)
@example(13, 257, 33, False)
def test_every_shape_gives_numpys_product(rows, terms, columns, transposed):
    left, right = whole_numbers(rows, terms), whole_numbers(terms, columns)
    result = jax.jit(product, static_argnums=2)(left.T if transposed else left, right, transposed)
    np.testing.assert_array_equal(result, left @ right)


@pytest.mark.parametrize("transposed", [False, True])
def test_stacks_are_multiplied_matrix_by_matrix(transposed):
    left, right = whole_numbers(3, 7, 140), whole_numbers(3, 140, 19)
    result = jax.jit(product, static_argnums=2)(left.mT if transposed else left, right, transposed)
    np.testing.assert_array_equal(result, left @ right)


@pytest.mark.parametrize("transposed", [False, True])
def test_gradients_of_a_derivative_are_those_of_plain_jax(transposed):
    left, right = whole_numbers(*((7, 150) if transposed else (150, 7))) / 30, whole_numbers(7, 19) / 9

    def through(multiply):
        def slope(*both):
            return jax.jvp(lambda a, b: jnp.sin(multiply(a, b)).sum(), both, (left, right))[1]

        return jax.jit(jax.grad(slope, (0, 1)))(left, right)

    ours = through(lambda a, b: product(a, b, transposed))
    jax.tree.map(assert_close, ours, through(lambda a, b: (a.T if transposed else a) @ b))


def test_sums_and_batches():
    array = whole_numbers(4, 9, 6, 5)
    np.testing.assert_array_equal(jax.jit(summed)(array[0, 0]), array[0, 0].sum(0))
    np.testing.assert_array_equal(jax.jit(jax.vmap(summed))(array), array.sum(2))
    np.testing.assert_array_equal(jax.jit(summed)(array[0]), array[0].sum(1))


def test_arrays_are_put_side_by_side():
    arrays = list(whole_numbers(11, 13, 70) / 7)
    np.testing.assert_array_equal(jax.jit(side_by_side)(arrays), np.stack(arrays, -1))


def test_the_installed_xla_takes_our_kernel_but_never_with_shapes_that_do_not_fit():
    assert "eprflow_product" in jax.jit(product).lower(whole_numbers(9, 3), whole_numbers(3, 2)).as_text()
    for left, right in [((9, 3), (4, 2)), ((2, 9, 3), (5, 3, 2)), ((2, 9, 3), (3, 2)), ((3,), (3, 2))]:
        with pytest.raises(TypeError, match="no product"):
            jax.jit(product)(whole_numbers(*left), whole_numbers(*right))
