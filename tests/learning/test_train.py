import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from systems import RING, TRAP, scattered, settings_with

from eprflow import EprflowError, evaluate
from eprflow.config.plan import Plan
from eprflow.config.stages import Model, Split, Training
from eprflow.learning.data import Source, Stream
from eprflow.learning.step import make_step
from eprflow.learning.train import train, untrained
from eprflow.models.model import named_arrays
from eprflow.physics.systems import system_from
from eprflow.storage import trajectories
from eprflow.storage.workspace import Workspace

TINY = Model(kind="mlp", width=8, layers=1)


@pytest.fixture(scope="module")
def ring(simulated):
    return simulated(RING, replicas=64, burn_in=20, frames=200)


def weights(folder):
    with np.load(folder / "weights.npz") as file:
        return np.concatenate([file[name].ravel() for name in file.files])


def test_interrupted_training_ends_with_the_same_bits_and_ignores_foreign_checkpoints(ring, tmp_path, monkeypatch):
    settings = Training(steps=30, batch=16, resample_every=7, resample_steps=5)
    train([ring], Split(replicas=8), TINY, settings, 0, tmp_path / "whole")
    save, saved = Workspace.save, []

    def dying(self, step, **arrays):
        save(self, step, **arrays)
        saved.append(step)
        if step in (7, 19):
            raise KeyboardInterrupt

    monkeypatch.setattr(Workspace, "save", dying)
    for seed in (1, 0, 0):
        with pytest.raises(KeyboardInterrupt):
            train([ring], Split(replicas=8), TINY, settings, seed, tmp_path / "broken", 0)
        assert not (tmp_path / "broken").exists()
    train([ring], Split(replicas=8), TINY, settings, 0, tmp_path / "broken", 0)
    assert saved == [*range(1, 8), *range(1, 31)]
    assert np.array_equal(weights(tmp_path / "whole"), weights(tmp_path / "broken"))
    assert (tmp_path / "whole/losses.csv").read_text() == (tmp_path / "broken/losses.csv").read_text()


def test_a_model_that_starts_from_another_goes_on_where_that_stopped(ring, tmp_path):
    def fit(name, steps, start=None, architecture=TINY):
        settings = Training(steps=steps, batch=256, learning_rate=0.02, optimizer="adam")
        train([ring], Split(replicas=8), architecture, settings, steps, tmp_path / name, start=start)
        return pd.read_csv(tmp_path / name / "losses.csv")["loss"]

    first = fit("first", 200)
    assert fit("second", 20, tmp_path / "first")[:5].mean() < first[-20:].mean() / 2 < first[:5].mean()
    fit("unstated", 2, tmp_path / "first", Model())
    assert weights(tmp_path / "unstated").shape == weights(tmp_path / "first").shape
    with pytest.raises(EprflowError, match=r"start_from: .* has model\.width = 8"):
        fit("wider", 20, tmp_path / "first", TINY.model_copy(update={"width": 9}))


@pytest.mark.slow
def test_balancing_makes_the_divergence_vanish_on_other_replicas(simulated, trained):
    store = simulated(TRAP | {"n_particles": 16}, replicas=8, burn_in=50, frames=500)
    small = {"layers": 1, "channels": 4, "width": 8}
    model = trained(store, 4, small, {"steps": 60, "optimizer": "adam", "balance_snapshots": 2000})

    def mean_divergence():
        return float(evaluate(model, store.isel(replica=slice(4, None)), divergence="probe")["epr_system"].mean())

    after = mean_divergence()
    model.set_balance([])
    assert abs(after) < 0.05 * abs(mean_divergence())


def test_a_diverging_loss_names_the_learning_rate(ring, tmp_path):
    with pytest.raises(EprflowError, match=r"training\.learning_rate"):
        train([ring], Split(replicas=8), TINY, Training(steps=30, batch=16, learning_rate=1e6), 0, tmp_path / "model")
    assert not (tmp_path / "model").exists()


def test_the_stream_covers_the_training_replicas_through_a_small_buffer_and_no_others(simulated):
    physics = RING | {"seed": 5}
    store = simulated(physics, replicas=2100, burn_in=1, frames=300, interval=0.01)
    store["x"].encoding["chunks"] = (700, 100, 1, 1)
    numbered = store.assign(g=store["g"] * 0 + xr.DataArray(np.arange(2100, dtype=np.float32), dims="replica"))
    seen, unseen = trajectories.split(numbered, Split(replicas=700))
    settings = Training(batch=8192, buffer_mb=1.5)
    stream = Stream(
        [Source(system_from(physics), numbered, seen)], untrained([store], TINY, settings, 0).network, settings, 0
    )
    drawn = set()
    for step in range(200):
        drawn |= set(np.unique(stream.example(step).batch.g))
        assert len(stream.pools[0].state.x) <= seen.size / 6
    assert drawn == set(seen.replicas) and not drawn & set(unseen.replicas)


@pytest.mark.slow
def test_four_devices_train_the_model_that_one_does(ring, tmp_path):
    settings = Training(steps=10, batch=16, optimizer="radam")
    train([ring], Split(replicas=8), TINY, settings, 0, tmp_path / "one")
    program = f"""
import sys
from eprflow import open_store
from eprflow.config.stages import *
from eprflow.learning.train import train
train([open_store(sys.argv[1])], Split(replicas=8), {TINY!r}, {settings!r}, 0, sys.argv[2])
"""
    command = [sys.executable, "-c", program, ring.encoding["source"], tmp_path / "four"]
    subprocess.run(command, env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"}, check=True)
    assert json.loads((tmp_path / "four/model.json").read_text())["run"]["devices"] == 4
    np.testing.assert_allclose(weights(tmp_path / "four"), weights(tmp_path / "one"), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, kind", [("ring", "mlp"), ("trap_v0_0.3", "particle_transformer"), ("mips", "local_transformer")]
)
def test_each_model_of_the_paper_preset_takes_a_training_step(name, kind, ring):
    fit = Plan(settings_with({"preset": "paper"})).fits[name]
    assert (fit.model.kind, fit.model.width, fit.model.layers) == (kind, 256, 4)
    physics, store = fit.cases[0].attributes, ring
    if name != "ring":
        store = xr.Dataset(
            {k: (trajectories.DIMS, v[None]) for k, v in zip("xg", scattered(physics), strict=True)}, attrs=physics
        )
        store = store.assign_coords(time=("frame", [0.0]))
    settings = fit.training.model_copy(update={"batch": 1, "patch": 4})  # the full network, on a small batch
    model, system = untrained([store], fit.model, settings, 0), system_from(physics)
    stream = Stream([Source(system, store, trajectories.everything(store))], model.network, settings, 0)
    before, step, _ = make_step(model.velocity, system, settings)
    after, loss = step(before, stream.example(0), np.float32(settings.steps / 10))
    change = [
        np.abs(a - b).max() for a, b in zip(*(named_arrays(s.weights).values() for s in (before, after)), strict=True)
    ]
    assert np.isfinite(loss) and 0 < np.max(change) < 1e-2
