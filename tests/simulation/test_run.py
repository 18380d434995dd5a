import warnings

import numpy as np
import pytest
import xarray as xr
from interruptions import fail_every_third_checkpoint
from systems import RING, TRAP, periodic

from eprflow import open_store
from eprflow.checks.summary import without_model
from eprflow.config.stages import Simulation
from eprflow.physics.gaussian import Gaussian
from eprflow.physics.systems import system_from
from eprflow.simulation import run


def test_free_swimmers_have_the_lyapunov_covariance(simulated):
    p = TRAP | {"k": 0.0}
    store = simulated(p, dt=0.05, replicas=8, burn_in=100, frames=300, interval=10)
    covariance = np.cov(store["x"].values.ravel(), store["g"].values.ravel())
    np.testing.assert_allclose(covariance, Gaussian.free_in_trap(system_from(p)).covariance, rtol=0.02)


def test_only_euler_maruyama_has_its_known_bias(simulated):
    p = TRAP | {"k": 0.0, "v0": 0.0, "trap_stiffness": 1.0}
    for integrator, variance in [("euler-maruyama", 0.1 / (1 - 0.05)), ("leimkuhler-matthews", 0.1)]:
        store = simulated(p, dt=0.1, integrator=integrator, replicas=2, burn_in=20, frames=1000, interval=3)
        assert store["x"].values.var() == pytest.approx(variance, rel=0.015)


def test_the_trap_has_the_reference_entropy_production(simulated):
    store = simulated(TRAP, replicas=8, burn_in=100, frames=800, interval=2)
    assert without_model(system_from(TRAP), store)["epr_exact"].value == pytest.approx(0.752, rel=0.03)


def test_a_store_opens_in_plain_xarray_and_replicas_do_not_depend_on_their_number(simulated):
    few, more = (simulated(periodic(64), dt=0.1, replicas=n, burn_in=10, frames=3) for n in (2, 3))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plain = xr.open_zarr(few.encoding["source"]).load()
    assert plain["x"].dims == ("replica", "frame", "particle", "axis") and plain["time"].values.tolist() == [10, 11, 12]
    assert {"format_version", "seed", "eprflow_version", "v0", "gamma", "eps", "k", "dt", "box"} <= set(plain.attrs)
    assert plain["x"].min() >= 0 and plain["x"].max() < plain.attrs["box"][0]
    assert np.array_equal(few["x"], more["x"][:2]) and not np.array_equal(more["x"][0], more["x"][1])


@pytest.mark.parametrize("p, backend", [(TRAP, "numba"), (RING, "jax")])
def test_a_run_that_keeps_filling_the_disk_ends_as_an_unbroken_one(p, backend, tmp_path, monkeypatch):
    p, settings = p | {"seed": 3}, Simulation(replicas=3, burn_in=2, frames=7, interval=0.5, backend=backend)
    run.simulate(system_from(p), p, settings, tmp_path / "whole.zarr")
    fail_every_third_checkpoint(monkeypatch)
    failures = 0
    monkeypatch.setattr(run, "SEGMENT", 70 * p["n_particles"])
    while not (tmp_path / "broken.zarr").exists():
        assert failures < 40, "resuming makes no headway"
        try:
            run.simulate(system_from(p), p, settings, tmp_path / "broken.zarr", checkpoint_seconds=0)
        except OSError:
            failures += 1
    assert failures >= 3
    xr.testing.assert_identical(open_store(tmp_path / "whole.zarr"), open_store(tmp_path / "broken.zarr"))
