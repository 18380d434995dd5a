"""Results are never stale and never lost, and Snakemake's own options mean what they do in any workflow."""

import os
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
import zarr
from running import planned, snakemake, with_own_rules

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
READS_THE_MODEL = """

rule mine:
    input: "results/models/ring"
    output: "mine.csv"
    shell: "cp {input}/losses.csv {output}"
"""
IMPORTING = "experiments: {mine: {data: {path: %s}, system: {kind: abp, gamma: 1, radius: 0.1}}}"
MINE, MODEL, TRAJECTORY = "mine.csv", "results/models/ring", "results/ring/v0_0.25/trajectory.zarr"
NOTHING, TRAINING = "Nothing to be done", {"train_model": 1, "mine": 1}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    with_own_rules(folder, READS_THE_MODEL)
    (folder / "config.yaml").write_text(CONFIG)
    snakemake(folder, MINE)
    return folder


@pytest.fixture
def here(finished, tmp_path):
    """A finished working directory of this test's own."""
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    return tmp_path


def edit(folder, old, new):
    (folder / "config.yaml").write_text((folder / "config.yaml").read_text().replace(old, new))


def content(folder):
    return [digests.digest(folder / name) for name in (TRAJECTORY, MODEL, MINE)]


def was_taken(folder, log="train/ring"):
    """Whether the job took kept results when it last ran, and so computed nothing."""
    return "those results were taken" in (folder / f"results/logs/{log}.log").read_text()


def test_moved_results_are_current_until_the_config_is_edited(here):
    shutil.rmtree(here / ".snakemake")
    assert not planned(here, MINE)
    edit(here, "steps: 5", "steps: 6")
    assert planned(here, MINE) == TRAINING
    for path in (here / "results").rglob("*"):  # as a copy would leave them: all newer than the dry run's stamp
        os.utime(path, (0, time.time()))
    assert planned(here, MINE)["train_model"] == 1


def test_mistaken_edits_lose_no_model_and_a_users_rule_follows_when_they_are_undone(here):
    before = content(here)
    edit(here, "steps: 5", "steps: 6")
    snakemake(here, MINE)
    assert content(here)[2] != before[2]
    edit(here, "steps: 6", "steps: 6, start_from: elsewhere")
    shutil.copytree(here / MODEL, here / "elsewhere")
    (here / "elsewhere/weights.npz").write_bytes(b"not an archive")
    assert "Failed: train ring" in snakemake(here, MINE, succeeds=False) and not (here / MODEL).exists()
    edit(here, "steps: 6, start_from: elsewhere", "steps: 5")
    assert NOTHING not in snakemake(here, MINE) and was_taken(here) and content(here) == before
    assert not planned(here, MINE)

    (aside := here / "results/models/.ring.partial-1234").mkdir()
    subprocess.run([sys.executable, "-m", "eprflow", "prune"], cwd=here, check=True)
    assert content(here) == before and not aside.exists() and not (here / "results/.previous").exists()


@pytest.mark.slow
def test_a_config_edit_is_no_forced_execution_and_touch_and_summary_agree(here):
    edit(here, "steps: 5", "steps: 6")
    said = snakemake(here, MINE, "--dry-run")
    assert "Forced" not in said and "models/ring/settings.json" in said
    assert "update pending" in snakemake(here, MINE, "--summary")
    snakemake(here, MINE, "--touch")
    assert "update pending" not in snakemake(here, MINE, "--summary") and NOTHING in snakemake(here, MINE)


@pytest.mark.slow
def test_an_edited_script_runs_again(here):
    with (here / "workflow/scripts/train.py").open("a") as script:
        script.write("# edited")
    assert planned(here, MINE, "--rerun-triggers", "code") == TRAINING
    snakemake(here, MINE)
    assert not was_taken(here)


def test_a_deleted_trajectory_plans_nothing_and_an_empty_model_is_not_done(here):
    shutil.rmtree(here / TRAJECTORY)
    assert not planned(here, MINE)
    (here / MODEL / "weights.npz").write_bytes(b"")
    assert planned(here, MINE) == TRAINING | {"simulate_case": 1}


@pytest.mark.slow
def test_a_model_that_was_damaged_with_its_kept_copy_is_trained_again(here):
    before = (here / MODEL / "weights.npz").read_bytes()
    for weights in (here / "results").rglob("weights.npz"):
        weights.write_bytes(weights.read_bytes()[:100])
    snakemake(here, MINE)
    assert not was_taken(here) and (here / MODEL / "weights.npz").read_bytes() == before


@pytest.mark.slow
def test_without_their_records_trajectories_and_models_vouch_for_themselves(here):
    before = content(here)
    for folder in (".snakemake", "results/_provenance", "results/.previous"):
        shutil.rmtree(here / folder)
    snakemake(here, MINE)
    assert was_taken(here) and was_taken(here, "simulate/ring/v0_0.25") and content(here) == before


@pytest.mark.slow
def test_a_forced_job_computes_and_what_follows_it_only_if_its_result_differs(here):
    before = content(here)
    snakemake(here, MINE, "--forcerun", "simulate_case")
    assert not was_taken(here, "simulate/ring/v0_0.25") and was_taken(here) and content(here) == before


@pytest.mark.slow
def test_an_upgrade_makes_again_only_what_is_cheap(here):
    snakemake(here, figure := "results/figures/training.png")
    for record in (here / "results").rglob("_provenance/**/*.json"):
        record.write_text(record.read_text().replace('"eprflow_version": "', '"eprflow_version": "older '))
    snakemake(here, figure)
    assert was_taken(here) and not was_taken(here, "figures/training")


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
    snakemake(tmp_path, "simulate")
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
