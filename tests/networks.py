"""Models with random weights."""

import equinox as eqx
import jax
import numpy as np

from eprflow.models.model import Model


def random_model(physics, settings):
    blurred = [] if physics["eps"] else [0.01, 0.3]
    model = Model({"physics": physics, "model": settings, "v0": [0, physics["v0"]], "resolution": blurred})
    rng = np.random.default_rng(0)
    shake = lambda w: w + np.float32(rng.normal(0, 0.1, w.shape)) if eqx.is_inexact_array(w) else w  # noqa: E731
    model.velocity = jax.tree.map(shake, model.velocity)
    return model


def assert_close(a, b, tolerance=1e-4):
    assert np.abs(b).max() > 0
    np.testing.assert_allclose(a, b, atol=tolerance * np.abs(b).max(), rtol=0)
