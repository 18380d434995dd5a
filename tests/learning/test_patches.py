"""Training on patches of frames whose v_x is learned from a force law."""

import numpy as np
from observing import planned, surveyed
from swimmers import swimmers
from systems import periodic, settings_with

from eprflow.analysing import effort
from eprflow.config import budget
from eprflow.config.plan import Plan
from eprflow.config.stages import Model, Training
from eprflow.learning.data import Source, Stream
from eprflow.learning.train import untrained
from eprflow.physics.snapshots import drift_of
from eprflow.storage import trajectories


def test_a_patch_has_the_drift_of_its_whole_frame(simulated):
    store = simulated(periodic(1000, 0.7, v0=1.0, gamma=0.3, eps=0.1), replicas=1, burn_in=10, frames=1)
    system, everything = trajectories.system_of(store), trajectories.everything(store)

    def batch(**keys):
        settings = Training(batch=1, patch=100, **keys)
        network = untrained([store], Model(layers=1), settings, 0).network
        return Stream([Source(system, store, everything)], network, settings, 0).example(0).batch

    whole, patch = batch(), batch(always_patch=True)
    assert (whole.n_out, patch.n_out) == (1000, 100) and patch.x.shape[1] < 300
    members = (patch.x[0, :100, None] == whole.x[0]).all(-1).argmax(1)
    np.testing.assert_allclose(patch.drift(system).x[0], drift_of(system, whole.state).x[0, members], atol=1e-4)


def test_the_memory_that_whole_frames_need_is_foreseen():
    def megabytes(always_patch):
        experiment = {"system": {"kind": "abp", "n_particles": 10**6, "phi": 0.5, "gamma": 1, "eps": 0.1}}
        experiment["training"] = {"batch": 1, "always_patch": always_patch}
        return budget.training(Plan(settings_with({"experiments.large": experiment})).fits["large"]).megabytes

    assert megabytes(True) < 4000 < 30_000 < megabytes(False)


def test_analyse_takes_patches_of_large_frames(tmp_path, monkeypatch):
    store = swimmers(n=30, frames=20)
    data = {name: store[name].values for name in ("x", "g", "time")} | {"box": store.attrs["box"]}
    stated = "system={evidence: force_law, force: harmonic, k: 0, v0: 1, eps: 0.1}"
    for most in (29, 30):
        monkeypatch.setattr(effort, "MOST_WHOLE", most)
        assert planned(surveyed(data, tmp_path, stated)).fits["data"].training.always_patch == (most < 30)
