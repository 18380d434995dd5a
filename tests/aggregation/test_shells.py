"""Two beads at different temperatures are Gaussian, so each one's true ∇·v is known. The hot one strays further."""

import dataclasses

import numpy as np
import pytest
import xarray as xr
from known_fields import DIMS
from matplotlib.figure import Figure
from matplotlib.path import Path
from scipy.linalg import solve_continuous_lyapunov
from systems import described

from eprflow.aggregation import shells
from eprflow.physics.systems import system_from
from eprflow.plotting import trap

RATES, DIFFUSION = np.array([[2.0, -1.0], [-1.0, 2.0]]), np.diag([20.0, 2.0])
COVARIANCE = solve_continuous_lyapunov(RATES, 2 * DIFFUSION)
TRUE_FLOW = DIFFUSION @ np.linalg.inv(COVARIANCE) - RATES  # v = TRUE_FLOW x
X = np.random.default_rng(0).multivariate_normal([0, 0], COVARIANCE, 200_000)
PHYSICS = described(
    {"kind": "custom", "n_particles": 2, "drift": "unread.py", "diffusion": np.diag(DIFFUSION).tolist()}
)


def limits_from(flow):
    """Return the limits that a model with v = flow x gives."""
    system = dataclasses.replace(system_from(PHYSICS), user_drift=lambda x: -RATES @ x)
    variables = {"x": (DIMS, X[..., None]), "v_x": (DIMS, (X @ flow.T)[..., None])}
    variables["div_v_x"] = DIMS[:2], np.broadcast_to(np.diag(flow), X.shape)
    replicas = {"replica": ("sample", np.arange(len(X)) * 20 // len(X))}
    return shells.divergence_limits(system, xr.Dataset(variables, replicas, PHYSICS))


def mean_divergence(flow, middles):
    weights = np.maximum(1 - np.abs(np.abs(X) - middles.values[:, None, None]) / shells.SPACING, 0).sum(1)
    return weights @ np.diag(flow) / weights.sum(-1)


def test_an_exact_model_closes_both_limits_on_the_true_profile():
    limits = limits_from(TRUE_FLOW)
    truth = mean_divergence(TRUE_FLOW, limits["shell"])
    assert truth.min() < -0.1 and truth.max() > 0.1
    for name in ("epr_system_lower", "epr_system_upper"):
        assert (abs(limits[name] - truth) < 4 * limits[f"{name}_stderr"]).all()
    assert limits["epr_system_lower_stderr"].max() < np.ptp(truth) / 4


@pytest.mark.parametrize("seed", range(4))
def test_the_limits_hold_for_a_wrong_model(seed):
    flow = TRUE_FLOW + np.random.default_rng(seed).normal(0, 0.3, (2, 2))
    limits = limits_from(flow)
    truth = mean_divergence(TRUE_FLOW, limits["shell"])
    assert np.abs(mean_divergence(flow, limits["shell"]) - truth).max() > 0.02
    assert (limits["epr_system_lower"] - 4 * limits["epr_system_lower_stderr"] < truth).all()
    assert (limits["epr_system_upper"] + 4 * limits["epr_system_upper_stderr"] > truth).all()


@pytest.mark.parametrize("dimension, hatched", [(2, [False, True, False, True]), (3, [True] * 4)])
def test_the_map_is_hatched_where_the_limits_enclose_zero_or_are_missing(dimension, hatched):
    ends = {"epr_system_lower": [1, 0.2, -2], "epr_system_upper": [2, 2, -1]}
    errors = {f"{name}_stderr": [0.1] * 3 for name in ends}
    variables = {name: ("shell", values) for name, values in (ends | errors).items()}
    profiles = xr.Dataset(variables, {"shell": [0, 2, 4]}, {"dimension": dimension})
    grid, axis = np.linspace(-7, 7, 57), Figure().subplots()
    trap._hatch_unsettled(axis, xr.DataArray(np.ones((57, 57)), {"x": grid, "y": grid}), profiles)
    outlines = axis.collections[0].get_paths()[0].to_polygons()
    crossed = [sum(Path(outline).contains_point((r, 0.1)) for outline in outlines) for r in (0, 2, 4, 6)]
    assert [count % 2 == 1 for count in crossed] == hatched
