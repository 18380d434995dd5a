"""Models with random weights."""

import equinox as eqx
import jax
import numpy as np

from eprflow.models.model import Model


def random_model(physics, settings, **card):
    blurred = [] if physics["eps"] else [0.01, 0.3]
    model = Model({"physics": physics, "model": settings, "v0": [0, physics["v0"]], "resolution": blurred} | card)
    rng = np.random.default_rng(0)

    def shaken(leaf):
        return leaf + np.float32(rng.normal(0, 0.1, leaf.shape)) if eqx.is_inexact_array(leaf) else leaf

    model.velocity = jax.tree.map(shaken, model.velocity)
    return model


def assert_close(a, b, tolerance=1e-4):
    assert np.nanmax(np.abs(b)) > 0
    np.testing.assert_allclose(a, b, atol=tolerance * np.nanmax(np.abs(b)), rtol=0)
