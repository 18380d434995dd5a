"""Kills, bad configs and imported data, through real Snakemake."""

import os
import signal
import subprocess
import time

import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
import yaml
from matplotlib.colors import to_rgb
from matplotlib.image import imread
from running import TRAP_ONLY, command, planned, snakemake
from swimmers import aligning, swimmers
from systems import ROOT, alias_bomb

from eprflow import open_store
from eprflow.plotting.banner import RED


def kill_at_checkpoint(folder, arguments, checkpoint):
    process = psutil.Popen(command(folder, *arguments), stderr=subprocess.DEVNULL, start_new_session=True)
    while not (folder / checkpoint).exists():
        assert process.poll() is None, "the run ended before its first checkpoint"
        time.sleep(0.01)
    family = process.children(recursive=True)
    os.killpg(process.pid, signal.SIGKILL)
    psutil.wait_procs([process, *family], timeout=5)
    snakemake(folder, "--unlock")


@pytest.mark.slow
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


def test_a_bad_config_stops_before_any_job_without_a_traceback(tmp_path):
    output = snakemake(tmp_path, "--config", "experiments={mips: {trainig: {steps: 5}}}", succeeds=False)
    assert "experiments.mips.trainig" in output and "Did you mean 'training'" in output
    assert "Traceback" not in output and not (tmp_path / "results").exists()


def test_a_failing_job_names_the_setting_without_a_traceback(tmp_path):
    edit = "experiments={trap: {simulation: {dt: 0.5}}}"
    said = snakemake(tmp_path, "results/trap/v0_0/trajectory.zarr", "--config", edit, succeeds=False)
    assert said.count("lower simulation.dt") == said.count("logs/simulate/trap/v0_0.log") == 1
    log = (tmp_path / "results/logs/simulate/trap/v0_0.log").read_text()
    assert "lower simulation.dt" in log and "Traceback" not in log


def test_the_paper_preset_and_the_studies_build_their_dags(tmp_path):
    jobs = planned(tmp_path, "all", "movies", "--config", "preset=paper")
    assert (jobs["simulate_case"], jobs["train_model"], jobs["film"]) == (1 + 6 + 1 + 24, 1 + 6 + 1, 2)
    jobs = planned(tmp_path, "comparison", "retrain")
    assert jobs["score_model"] == 2 * 2 * 3 + 2 * 2


def test_the_workflow_is_clean_under_snakemakes_linter(tmp_path):
    assert "good condition" in snakemake(tmp_path, "--lint")


@pytest.mark.slow
def test_imported_data_go_through_the_usual_rules(tmp_path):
    (tmp_path / "my data").mkdir()
    (tmp_path / "my data/run [1] $x {a} <b>.gz").write_bytes((ROOT / "tests/data/abp.lammpstrj.gz").read_bytes())
    changes = {
        "data": {"path": "my data/run [1] $x {a} <b>.gz"},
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
    verdict = pd.read_csv(tmp_path / "results/verdicts.csv").iloc[0]
    assert (verdict["verdict"], verdict["claim"]) == ("warn", "lower bound")
    assert "too few independent samples" in verdict["reasons"] and "nan" not in verdict["statement"]
    assert red_share(tmp_path / "results/figures/abp.png") == 0


def red_share(path):
    """Of a picture's top rows, within its smoothed edge."""
    return np.mean(np.abs(imread(path)[1:3, 1:-1, :3] - to_rgb(RED)).max(-1) < 0.01)


@pytest.mark.slow
def test_a_false_assumption_fails_with_its_finding_and_the_figures_say_so(tmp_path):
    data = swimmers(n=30, frames=60, torque=aligning(1.0))
    np.savez(tmp_path / "a.npz", x=data["x"], g=data["g"], time=data["time"], box=data.attrs["box"])
    experiment = {
        "data": {"path": "a.npz"},
        "system": {"kind": "abp", "rotational_diffusion": 100},
        "model": {"kind": "mlp", "width": 4, "layers": 1},
        "training": {"steps": 5, "optimizer": "adam"},
        "evaluation": {"exact_snapshots": 1},
    }
    (tmp_path / "config.yaml").write_text(yaml.safe_dump({"experiments": {"mine": experiment}, "figures": {"dpi": 50}}))
    figures = ["results/figures/mine.png", "results/figures/training.png"]
    said = snakemake(tmp_path, "summary", *figures).split("Verdicts")[-1]
    assert "fail  mine/imported  no claim" in said and "not the stated 100" in said and "torques (" in said
    assert "remedy: Correct `system.rotational_diffusion`" in said
    assert all(red_share(tmp_path / figure) == 1 for figure in figures)


def test_an_overlay_whose_aliases_explode_is_refused_before_snakemake_expands_it(tmp_path):
    (tmp_path / "bomb.yaml").write_text(alias_bomb("{{<<: [{}]}}"))
    output = snakemake(tmp_path, "--configfile", tmp_path / "bomb.yaml", succeeds=False, timeout=120)
    assert "bomb.yaml: line" in output and "aliases expand past the limit" in output and "Traceback" not in output
