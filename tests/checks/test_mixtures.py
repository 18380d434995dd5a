"""A dense mixture with recorded forces, whose groups show only the mean diffusion coefficient of its species."""

import functools

import numpy as np
import pytest
from observing import imported, surveyed
from swimmers import arrays, in_3d

from eprflow.checks.base import by_species
from eprflow.checks.observed import wrong_drift
from eprflow.checks.verdicts import findings
from eprflow.config.stages import Checks
from eprflow.estimators import choice
from eprflow.estimators.recorded import measure_temperature
from eprflow.storage.trajectories import system_of

pytestmark = pytest.mark.slow
HOT, COLD, TIME_STEP = 0.16, 0.04, 0.01


@functools.cache
def mixture(lag, second):
    eps = np.resize([HOT, second], (40, 1))
    spheres = in_3d(n=40, frames=600, lag=lag, substeps=round(lag / TIME_STEP), v0=0, k=5.0, eps=eps)
    return arrays(spheres.drop_vars("g"), "force") | {"type": np.arange(40) % 2}


@pytest.mark.parametrize("lag", [0.01, 0.2])
@pytest.mark.parametrize("second, estimator", [(HOT, "recorded"), (COLD, "increments")])
def test_one_temperature_is_inferred_only_if_the_species_share_it(lag, second, estimator, tmp_path):
    assert surveyed(mixture(lag, second), tmp_path, f"system.time_step={TIME_STEP}").choice.estimator == estimator


def test_a_correct_mixture_passes_although_its_particles_keep_their_neighbours(tmp_path):
    eps, types = np.resize([HOT, COLD], (40, 1)), {"type": np.arange(40) % 2}
    species = [f"system.species.s{number}={{type: {number}, eps: {eps}}}" for number, eps in enumerate((HOT, COLD))]
    settings = ["system.eps=0.1", "system.mobility=1", f"system.time_step={TIME_STEP}", "data.skip=0", *species]
    runs = [in_3d(seed, n=40, frames=300, lag=TIME_STEP, substeps=1, v0=0, k=5.0, eps=eps) for seed in range(53)]
    store = imported(arrays(runs[0].drop_vars("g"), "force") | types, tmp_path, *settings)[0]
    for run in runs:
        store = store.assign({name: store[name].copy(data=run[name].values) for name in ("x", "force")})
        balances = by_species(measure_temperature(system_of(store), store))
        assert not any(wrong_drift.finding(balances[name], Checks()) for name in ("s0", "s1"))


@pytest.mark.parametrize("lag", [0.01, 0.2])
@pytest.mark.parametrize("stated, fails", [((HOT, COLD), False), ((COLD, HOT), True), ((0.1, 0.1), True)])
def test_a_misstated_species_fails_although_the_mean_is_right(lag, stated, fails, tmp_path):
    species = [f"system.species.s{number}={{type: {number}, eps: {eps}}}" for number, eps in enumerate(stated)]
    settings = ["system.eps=0.1", "system.mobility=1", f"system.time_step={TIME_STEP}", *species]
    store = imported(mixture(lag, COLD), tmp_path, *settings)[0]
    found = findings({0.0: choice.assumptions(system_of(store), store)}, Checks())
    assert any(check.consequence == "fail" for check in found) == fails
