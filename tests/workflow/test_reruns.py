"""Results are never stale and never lost, wherever they are moved and whatever their dates say."""

import os
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
import zarr
from running import planned, snakemake

from eprflow import open_store
from eprflow.storage import digests

pytestmark = pytest.mark.xdist_group("reruns")
CONFIG = """
experiments:
  ring:
    system: {kind: ring, v0: 0.25, gamma: 0.1, eps: 0.1, k: 2.5, length: 16}
    simulation: {replicas: 4, held_out: 2, burn_in: 1, frames: 8}
    model: {kind: mlp, width: 4, layers: 1}
    training: {steps: 5, optimizer: adam}
"""
IMPORTING = "experiments: {mine: {data: {path: %s}, system: {kind: abp, gamma: 1, radius: 0.1}}}"
FIGURE, MODEL, TRAJECTORY = (
    "results/figures/training.png",
    "results/models/ring",
    "results/ring/v0_0.25/trajectory.zarr",
)
NOTHING = "Nothing to be done"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    (folder / "config.yaml").write_text(CONFIG)
    snakemake(folder, FIGURE)
    return folder


@pytest.fixture
def moved(finished, tmp_path):
    """The config and the visible results alone, with every input dated after what was made from it."""
    shutil.copy(finished / "config.yaml", tmp_path)
    shutil.copytree(finished / "results", tmp_path / "results")
    for age, name in enumerate((TRAJECTORY, MODEL, FIGURE)):
        for path in (tmp_path / name, *(tmp_path / name).rglob("*")):
            os.utime(path, (0, 1e9 - 1e6 * age))
    return tmp_path


def edit(folder, old, new):
    (folder / "config.yaml").write_text((folder / "config.yaml").read_text().replace(old, new))


def content(folder):
    return [digests.digest(folder / name) for name in (TRAJECTORY, MODEL, FIGURE)]


def test_moved_results_are_current_until_the_config_is_edited(moved, finished):
    assert not planned(moved, FIGURE)
    shutil.rmtree(moved / ".snakemake")
    shutil.copytree(finished / ".snakemake", moved / ".snakemake")
    assert not planned(moved, FIGURE)
    shutil.rmtree(moved / ".snakemake")
    edit(moved, "steps: 5", "steps: 6")
    assert planned(moved, FIGURE) == {"train_model": 1, "draw": 1}


def test_without_their_records_trajectories_and_models_vouch_for_themselves(moved):
    shutil.rmtree(moved / "results/_provenance")
    assert planned(moved, FIGURE) == {"draw": 1}


def test_a_missing_model_is_noticed_though_all_that_was_made_from_it_is_there(moved):
    shutil.rmtree(moved / MODEL)
    assert planned(moved, FIGURE) == {"train_model": 1, "draw": 1}


def test_undoing_an_edit_that_failed_brings_everything_back_without_a_job(moved):
    before = content(moved)
    edit(moved, "burn_in: 1", "burn_in: 1, dt: 1")
    assert "time step is unstable" in snakemake(moved, FIGURE, succeeds=False)
    assert not (moved / FIGURE).exists()
    edit(moved, ", dt: 1", "")
    assert "3 jobs would come back" in snakemake(moved, FIGURE, "--dry-run") and not (moved / MODEL).exists()
    assert NOTHING in snakemake(moved, FIGURE) and content(moved) == before
    assert not planned(moved, FIGURE)


@pytest.mark.slow
def test_a_preset_and_its_edits_do_not_displace_the_default_run_until_it_is_pruned(moved):
    before = content(moved)
    unused = "{enabled: false, system: {kind: aoup, gamma: 1}}"
    off = f"experiments={{trap: {unused}, mips: {unused}}}"
    for seed in (1, 2):
        snakemake(moved, "simulate", "--config", "preset=quick", off, f"seed={seed}")
    quick = digests.digest(moved / TRAJECTORY)
    assert NOTHING in snakemake(moved, FIGURE) and content(moved) == before
    assert NOTHING in snakemake(moved, "simulate", "--config", "preset=quick", off, "seed=2")
    assert digests.digest(moved / TRAJECTORY) == quick != before[0]
    (aside := moved / "results/models/.ring.partial-1234").mkdir()
    subprocess.run([sys.executable, "-c", "from eprflow.cli import main; main()", "prune"], cwd=moved, check=True)
    assert digests.digest(moved / TRAJECTORY) == quick and not aside.exists()
    assert planned(moved, "simulate")["simulate_case"] == 1


def test_a_forced_job_computes_and_what_follows_it_only_if_its_result_differs(moved):
    before = content(moved)
    output = snakemake(moved, FIGURE, "--forcerun", "simulate_case", "--verbose")
    assert [line.split()[0] for line in output.splitlines() if "earlier results were taken" in line] == [
        "train_model",
        "draw",
    ]
    assert content(moved) == before


def test_an_upgrade_makes_again_only_what_is_cheap(moved):
    for record in (moved / "results/_provenance").rglob("*.json"):
        record.write_text(record.read_text().replace('"eprflow_version": "', '"eprflow_version": "older '))
    assert planned(moved, FIGURE) == {"draw": 1}


def test_data_count_by_their_content(tmp_path):
    rng, imported = np.random.default_rng(0), tmp_path / "results/mine/imported/trajectory.zarr"
    (tmp_path / "config.yaml").write_text(IMPORTING % "a.npz")
    for name in ("older.npz", "a.npz"):
        np.savez(tmp_path / name, x=rng.random((3, 4, 2)), theta=rng.random((3, 4)), box=1.0)
    snakemake(tmp_path, "simulate")
    os.utime(tmp_path / "a.npz", (0, time.time() + 100))
    assert not planned(tmp_path, "simulate")
    os.utime(tmp_path / "older.npz", (0, 0))
    (tmp_path / "older.npz").replace(tmp_path / "a.npz")
    assert "a.npz changed" in snakemake(tmp_path, "simulate")
    np.testing.assert_allclose(open_store(imported)["x"][0], np.load(tmp_path / "a.npz")["x"], rtol=1e-6)


@pytest.mark.slow
def test_a_zarr_input_that_is_edited_in_place_is_read_again(tmp_path):
    (tmp_path / "config.yaml").write_text(IMPORTING % "a.zarr")
    group = zarr.open_group(tmp_path / "a.zarr", mode="w", attributes={"box": 1.0})
    group["x"], group["theta"] = np.random.default_rng(0).random((3, 4, 2)), np.arange(12.0).reshape(3, 4) / 4
    snakemake(tmp_path, "simulate")
    group["x"][1, 0, 0] = 0.5
    assert planned(tmp_path, "simulate")["import_case"] == 1


def test_the_cache_of_digests_sees_an_edit_that_keeps_size_and_date(tmp_path, monkeypatch):
    monkeypatch.setattr(digests, "COARSEST_CLOCK", 0)
    (path := tmp_path / "large").write_bytes(b"a" * 2**21)
    dates, before = path.stat(), digests.digest(path, tmp_path / "cache")
    assert len(list((tmp_path / "cache").iterdir())) == 1
    while path.stat().st_ctime_ns == dates.st_ctime_ns:
        path.write_bytes(b"b" * 2**21)
        os.utime(path, ns=(dates.st_atime_ns, dates.st_mtime_ns))
    assert before != digests.digest(path, tmp_path / "cache") == digests.digest(path)
