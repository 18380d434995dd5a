"""Kills, bad configs, devices, environments and installation, through real Snakemake."""

import os
import runpy
import signal
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr
import yaml
from running import command, planned, snakemake
from systems import ROOT

from eprflow import open_store

TRAP_ONLY = """
checkpoint_seconds: 0.05
experiments:
  ring: {enabled: false}
  mips: {enabled: false}
  trap:
    sweep: {v0: [0.3]}
    baseline: null
    simulation: {replicas: 2, held_out: 1, frames: 2000}
    model: {kind: mlp, width: 8, layers: 1}
    training: {steps: 1500, optimizer: adam}
"""


def kill_at_checkpoint(folder, arguments, checkpoint):
    process = psutil.Popen(command(folder, *arguments), stderr=subprocess.DEVNULL, start_new_session=True)
    while not (folder / checkpoint).exists():
        assert process.poll() is None, "the run ended before its first checkpoint"
        time.sleep(0.01)
    family = process.children(recursive=True)
    os.killpg(process.pid, signal.SIGKILL)
    psutil.wait_procs([process, *family], timeout=5)
    snakemake(folder, "--unlock", *arguments)


def test_runs_killed_while_simulating_and_training_end_with_the_same_bits(tmp_path):
    (tmp_path / "small.yaml").write_text(TRAP_ONLY)
    arguments = ("train", "--configfile", tmp_path / "small.yaml")
    whole, killed, case = tmp_path / "whole", tmp_path / "killed", "results/trap/v0_0.3"
    snakemake(whole, *arguments, "--cores", "1")
    kill_at_checkpoint(killed, arguments, f"{case}/.trajectory.zarr.partial/checkpoint.npz")
    assert not (killed / case / "trajectory.zarr").exists()
    kill_at_checkpoint(killed, arguments, "results/models/.trap.partial/checkpoint.npz")
    snakemake(killed, *arguments)
    for log in ("simulate/trap/v0_0.3", "train/trap"):
        assert "resuming from the checkpoint" in (killed / f"results/logs/{log}.log").read_text()
    xr.testing.assert_identical(*(open_store(folder / case / "trajectory.zarr") for folder in (whole, killed)))
    a, b = (dict(np.load(folder / "results/models/trap/weights.npz")) for folder in (whole, killed))
    assert all(np.array_equal(a[name], b[name]) for name in a)


@pytest.mark.parametrize(
    "line, figures", [("--cores 8 --resources gpu=1 all", 23), ("--resources gpu=1 --config preset=quick ring -c1", 5)]
)
def test_the_installed_command_takes_targets_after_resources_and_config(line, figures, tmp_path):
    launch = [Path(sys.executable).with_name("snakemake"), "-n", "-d", tmp_path, *line.split()]
    assert (
        subprocess.run(launch, cwd=ROOT, capture_output=True, text=True, check=True).stdout.count("rule draw:")
        == figures
    )


def test_a_bad_config_stops_before_any_job_without_a_traceback(tmp_path):
    output = snakemake(tmp_path, "--config", "experiments={mips: {trainig: {steps: 5}}}", succeeds=False)
    assert "experiments.mips.trainig" in output and "Did you mean 'training'" in output
    assert "Traceback" not in output and not (tmp_path / "results").exists()


def test_a_failing_job_names_the_setting_without_a_traceback(tmp_path):
    edit = "experiments={trap: {simulation: {dt: 0.5}}}"
    snakemake(tmp_path, "results/trap/v0_0/trajectory.zarr", "--config", edit, succeeds=False)
    log = (tmp_path / "results/logs/simulate/trap/v0_0.log").read_text()
    assert "lower simulation.dt" in log and "Traceback" not in log


def test_the_paper_preset_and_the_studies_build_their_dags(tmp_path):
    jobs = planned(tmp_path, "all", "movies", "--config", "preset=paper")
    assert (jobs["simulate_case"], jobs["train_model"], jobs["film"]) == (1 + 6 + 1 + 24, 1 + 6 + 1, 2)
    jobs = planned(tmp_path, "comparison", "retrain")
    assert jobs["score_model"] == 2 * 2 * 3 + 2


def test_the_workflow_is_clean_under_snakemakes_linter(tmp_path):
    assert "good condition" in snakemake(tmp_path, "--lint")


def test_two_jobs_at_once_take_different_devices(tmp_path):
    (tmp_path / "small.yaml").write_text(
        TRAP_ONLY.replace("[0.3]", "[0.1, 0.3]").replace("frames: 2000", "frames: 50, backend: jax")
    )
    arguments = ("simulate", "--configfile", tmp_path / "small.yaml", "--resources", "gpu=2")
    snakemake(tmp_path, *arguments, env=os.environ | {"CUDA_VISIBLE_DEVICES": "3,5"})
    first_lines = {log.read_text().splitlines()[0] for log in tmp_path.glob("results/logs/simulate/trap/*.log")}
    assert first_lines == {"threads: 1, GPUs: 3", "threads: 1, GPUs: 5"}


def test_the_generic_profile_submits_with_each_jobs_resources(tmp_path):
    (qsub := tmp_path / "qsub").write_text(
        '#!/bin/bash\necho "$@" >> "$(dirname "$0")/asked"\nbash "${@: -1}" >&2\necho 1\n'
    )
    qsub.chmod(0o755)
    arguments = (
        "results/force.zarr",
        "--profile",
        ROOT / "workflow/profiles/generic",
        "--seconds-between-status-checks",
        "1",
    )
    snakemake(tmp_path, *arguments, env=os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"})
    assert "ncpus=1:mem=2000mb:ngpus=0 -l walltime=900" in (tmp_path / "asked").read_text()
    assert open_store(tmp_path / "results/force.zarr").sizes["r"] > 100


def test_imported_data_go_through_the_usual_rules(tmp_path):
    (tmp_path / "my data").mkdir()
    (tmp_path / "my data/run [1] $x.gz").write_bytes((ROOT / "tests/data/abp.lammpstrj.gz").read_bytes())
    changes = {
        "data": {"path": "my data/run [1] $x.gz"},
        "model": {"layers": 1, "channels": 4},
        "training": {"steps": 60, "optimizer": "adam"},
    }
    (tmp_path / "small.yaml").write_text(yaml.safe_dump({"experiments": {"abp": changes}}))
    snakemake(
        tmp_path,
        "results/figures/abp.png",
        "summary",
        "--configfile",
        ROOT / "examples/abp.yaml",
        tmp_path / "small.yaml",
    )
    fields = open_store(tmp_path / "results/abp/imported/fields.zarr")
    assert fields["frame"].values.tolist() == [3] and fields["id"].values.tolist() == list(range(1, 1513))
    assert set(fields) == {"x", "g", "v_g", "div_v_g", "epr_total_g"}
    assert "too few independent samples" in (tmp_path / "results/verdicts.txt").read_text()


def test_the_conda_environments_agree_with_the_lock():
    update = runpy.run_path(str(ROOT / "envs/update.py"))
    for name, wanted in update["ENVIRONMENTS"].items():
        assert (ROOT / f"envs/{name}.yaml").read_text() == update["render"](wanted)


@pytest.mark.parametrize("profile", ["slurm", "slurm-cpu"])
def test_slurm_profiles_ask_for_gpus_only_where_they_help(profile, tmp_path):
    output = snakemake(tmp_path, "all", "movies", "comparison", "-n", "--profile", ROOT / "workflow/profiles" / profile)
    asking = {job.split(":")[0] for job in output.split("rule ")[1:] if "gpu=1" in job.split("\n\n")[0]}
    expected = {"simulate_case", "train_model", "evaluate_case", "flow_paths", "score_model", "movie_frames"}
    assert asking == (expected if profile == "slurm" else set())


def test_a_built_wheel_writes_a_working_directory(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    folder, options = (
        tmp_path / "my run",
        {"env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}, "capture_output": True, "text": True},
    )
    init = [sys.executable, "-c", "import eprflow.cli as cli; print(cli.__file__); cli.main()", "init", folder]
    assert str(tmp_path / "site") in subprocess.run(init, check=True, **options).stdout
    subprocess.run(
        [sys.executable, "-m", "snakemake", "-c1", "results/figures/force_smoothing.png"],
        cwd=folder,
        check=True,
        **options,
    )
    assert (folder / "results/figures/force_smoothing.pdf").exists()
    (folder / "config.yaml").write_text("mine")
    assert "already holds" in subprocess.run(init, **options).stderr and (folder / "config.yaml").read_text() == "mine"
