"""Initial weights."""

import math

import jax
import numpy as np
from jaxtyping import Array

AT_LEAST = 2**14  # numbers are drawn and the first kept, since JAX would compile its generator for each shape


def normal_matrix(key: Array, rows: int, columns: int, gain: float = 1.0, terms: int | None = None) -> Array:
    """Entries of the spread `gain` / √`terms`. By default there are as many terms as rows."""
    drawn = jax.random.normal(key, (max(rows * columns, AT_LEAST),))
    flat = drawn if isinstance(drawn, jax.core.Tracer) else np.asarray(drawn)
    return jax.device_put(gain * flat[: rows * columns].reshape(rows, columns) / math.sqrt(terms or rows))
