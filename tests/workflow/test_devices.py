"""GPUs and clusters, with made-up devices and a stand-in for the scheduler."""

import os
from unittest import mock

import pytest
from running import TRAP_ONLY, snakemake
from systems import ROOT

from eprflow import devices, open_store, runtime


def with_gpu_support(folder):
    """An environment in which JAX seems to have a GPU plugin."""
    (folder / "site/jax_plugins").mkdir(parents=True)
    return os.environ | {"PYTHONPATH": str(folder / "site")}


@pytest.mark.parametrize("supported", [True, False])
def test_jobs_ask_for_a_card_only_if_they_can_use_it(supported, tmp_path):
    environment = (with_gpu_support(tmp_path) if supported else dict(os.environ)) | {"CUDA_VISIBLE_DEVICES": "0"}
    assert ("gpu=1" in snakemake(tmp_path, "results/models/ring", "-n", gpus=None, env=environment)) == supported


def test_a_job_locks_its_card_and_does_not_take_most_of_its_memory_at_once(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with mock.patch.dict(os.environ, CUDA_VISIBLE_DEVICES="3,5"), mock.patch.object(runtime, "keep_freed_memory"):
        assert devices.claim_gpus(1, scheduled=False) == ["3"]
        assert runtime.configure(1, gpus=1) == ["5"]
        assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"


def test_cards_without_device_files_are_found_as_under_wsl2(tmp_path, monkeypatch):
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 'GPU 0: A (UUID: GPU-1)'\necho 'GPU 1: B (UUID: GPU-2)'\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(devices, "DEVICE_FOLDER", tmp_path)
    monkeypatch.setattr(devices, "WSL_TOOLS", str(tmp_path))
    assert devices.visible_gpus() == ["0", "1"]


@pytest.mark.slow
def test_two_jobs_at_once_take_different_devices(tmp_path):
    (tmp_path / "small.yaml").write_text(
        TRAP_ONLY.replace("[0.3]", "[0.1, 0.3]").replace("frames: 2000", "frames: 50, backend: jax")
    )
    arguments = ("simulate", "--configfile", tmp_path / "small.yaml")
    output = snakemake(
        tmp_path, *arguments, gpus=None, env=with_gpu_support(tmp_path) | {"CUDA_VISIBLE_DEVICES": "3,5"}
    )
    assert output.count("JAX cannot start it") == 1
    first_lines = {log.read_text().splitlines()[0] for log in tmp_path.glob("results/logs/simulate/trap/*.log")}
    assert first_lines == {"threads: 1, GPUs: 3", "threads: 1, GPUs: 5"}


@pytest.mark.slow
def test_the_generic_profile_submits_with_each_jobs_resources_and_reports_an_unused_gpu(tmp_path):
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
        "--default-resources",
        "queue=short",
        "--set-resources",
        "ground_truth:gpu=1",
        "--config",
        "experiments={ring: {ground_truth: {x_cells: 32, g_cells: 16}}}",
    )
    path = {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    output = snakemake(tmp_path, "results/ring/v0_0.25/exact.zarr", *arguments, env=os.environ | path)
    assert "ncpus=1:mem=2000mb:ngpus=0 -l walltime=900" in (tmp_path / "asked").read_text()
    assert "ground_truth was given a GPU, but runs on the CPU" in output
    assert "force_curves was given" not in output
    assert open_store(tmp_path / "results/force.zarr").sizes["r"] > 100


@pytest.mark.parametrize("profile, gpus", [("slurm", None), ("slurm-cpu", None), ("slurm-cpu", 1)])
def test_slurm_profiles_ask_for_gpus_only_where_they_help_under_the_manuals_options(profile, gpus, tmp_path):
    options = ["--profile", ROOT / "workflow/profiles" / profile, "--default-resources", "slurm_partition=a"]
    options += [] if gpus else ["--set-resources", "train_model:runtime=2880"]
    output = snakemake(tmp_path, "all", "movies", "comparison", "-n", *options, gpus=gpus)
    asking = {job.split(":")[0] for job in output.split("rule ")[1:] if "gpu=1" in job.split("\n\n")[0]}
    expected = {"simulate_case", "train_model", "evaluate_case", "flow_paths", "score_model", "movie_frames", "_clips"}
    expected |= {"_refit"}
    assert asking == (expected if profile == "slurm" else set())
