"""The drift [[−k, a], [b, −k]] of two coordinates."""

import jax.numpy as jnp

K, A, B = 1.0, 0.8, -0.3


def drift(x):
    return jnp.array([[-K, A], [B, -K]]) @ x
