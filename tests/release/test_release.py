"""What earlier format versions stored still opens, gives the same values, and is taken up by the workflow."""

import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from release.record import contents, fields_of
from running import planned, snakemake
from systems import ROOT

from eprflow import load_model, open_store, summarise
from eprflow.config import loading
from eprflow.config.plan import Plan

pytestmark = pytest.mark.xdist_group("release")
SMALL = ("--configfile", "small.yaml")
MODELS = {
    "version1": {
        "ring": "mlp",
        "beads": "mlp",
        "trap": "force_aware",
        "mips": "force_aware",
        "trap_transformer": "particle_transformer",
        "abp": "local_transformer",
    },
    "version2": {"ring": "mlp"} | dict.fromkeys(["trap", "mips", "mixture", "inertial", "flock", "abp"], "force_aware"),
}
# Each model takes seconds to compile, so these are left to `make validate`.
SLOW = {("version2", name) for name in ("ring", "trap", "mips", "inertial", "flock", "abp")}
STORES = {
    "version1": "trajectory fields samples maps profiles statistics flow attention exact plane movie force",
    "version2": "trajectory fields samples maps profiles statistics explained force",
}


@pytest.fixture(params=MODELS)
def released(request, tmp_path, monkeypatch):
    with tarfile.open(Path(__file__).with_name(f"{request.param}.tar.xz")) as archive:
        archive.extractall(folder := tmp_path / request.param, filter="data")
    monkeypatch.chdir(folder)
    return folder


def test_every_store_opens_with_the_same_content(released):
    expected = json.loads(Path("expected/stores.json").read_text())
    assert {Path(path).stem for path in expected} == set(STORES[released.name].split())
    for path, then in expected.items():
        now = contents(path)
        assert now["attributes"].items() >= then["attributes"].items() and now["arrays"] == then["arrays"], path


@pytest.mark.parametrize(
    "released, name",
    [
        pytest.param(version, name, marks=[pytest.mark.slow] if (version, name) in SLOW else [])
        for version in MODELS
        for name in MODELS[version]
    ],
    indirect=["released"],
)
def test_every_model_gives_the_same_fields(released, name):
    folder = Path("results/models", name)
    assert json.loads((folder / "model.json").read_text())["model"]["kind"] == MODELS[released.name][name]
    now = fields_of(folder)
    for field, then in np.load(f"expected/{name}.npz").items():
        assert np.abs(then).max() > 0
        np.testing.assert_allclose(now[field], then, atol=1e-4 * np.abs(then).max(), rtol=0, err_msg=field)


def test_the_config_means_the_same(released):
    plan = Plan(loading.load(["config.yaml", "small.yaml"], {}, ROOT / "workflow/presets"))
    for case in plan.cases_of():
        assert open_store(case.path("trajectory")).attrs.items() >= case.attributes.items()


def taken_jobs():
    logs = Path("results/logs").rglob("*.log")
    return {str(log.relative_to("results/logs")) for log in logs if "those results were taken" in log.read_text()}


@pytest.mark.parametrize("released", [pytest.param("version1", marks=pytest.mark.slow), "version2"], indirect=True)
def test_an_upgrade_simulates_and_trains_nothing_again(released):
    before = {path: path.read_bytes() for path in Path("results/models").glob("*/[!.]*")}
    snakemake(released, "results/models/trap", "results/models/abp", *SMALL)
    assert taken_jobs() == {"simulate/trap/v0_0.3.log", "train/trap.log", "train/abp.log"}
    assert {path: path.read_bytes() for path in Path("results/models").glob("*/[!.]*")} == before
    assert not planned(released, "results/models/trap", "results/models/abp", *SMALL)


@pytest.mark.slow
def test_an_upgrade_keeps_every_trajectory_model_and_evaluation_that_has_a_record(released):
    evaluated = [str(path) for path in Path("results").glob("*/*/fields.zarr")] if released.name == "version2" else []
    snakemake(released, "train", *evaluated, *SMALL)
    jobs = {str(log.relative_to("results/logs")) for log in Path("results/logs").rglob("*.log")}
    assert jobs - taken_jobs() == {"import/abp/imported.log"}


@pytest.mark.slow
def test_results_of_other_settings_are_not_adopted(released):
    edit = "experiments={ring: {simulation: {burn_in: 3}}, trap: {training: {steps: 21}}}"
    snakemake(released, "results/ring/v0_0.25/trajectory.zarr", "results/models/trap", *SMALL, "--config", edit)
    assert taken_jobs() == {"simulate/trap/v0_0.3.log"}


@pytest.mark.slow
def test_checkpoints_resume_and_end_where_the_release_did(released):
    stores, models = ["ring/v0_0.25/trajectory.zarr", "trap/v0_0.3/trajectory.zarr"], ["models/abp", "models/ring"]
    shutil.copytree("results", "finished")
    shutil.copytree("interrupted/results", "results", dirs_exist_ok=True)
    for name in (*stores, *models):
        shutil.rmtree(f"results/{name}")
    output = snakemake(released, *(f"results/{name}" for name in (*stores, *models)), *SMALL)
    assert output.count("resuming from the checkpoint") == 4
    for name in stores:
        now, then = open_store(f"results/{name}"), open_store(f"finished/{name}")
        np.testing.assert_allclose([now["x"], now["g"]], [then["x"], then["g"]], atol=1e-3)
    for name in models:
        now, then = (
            np.loadtxt(f"{root}/{name}/losses.csv", skiprows=1, delimiter=",", usecols=1)
            for root in ("results", "finished")
        )
        np.testing.assert_allclose(now, then, rtol=0.01, atol=1e-3 * np.abs(then).max())


def test_a_network_that_analyse_trained_under_version_2_gives_the_same_summary_and_verdict(tmp_path):
    """The archive is from eprflow 0.3.0, for eight circling particles and a small network."""
    with tarfile.open(Path(__file__).with_name("version2_analyse.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    results = tmp_path / "results"
    model, store = load_model(results / "models/data"), open_store(results / "data/imported/trajectory.zarr")
    summary, verdicts = summarise(model, store, progress=False)
    assert store.attrs["format_version"] == 2
    released = pd.read_csv(results / "summary.csv")
    is_drift = released["quantity"] == "common_drift"  # that version's error ignored that swimmers keep their direction
    assert (summary.loc[is_drift, "stderr"] > released.loc[is_drift, "stderr"]).all()
    released.loc[is_drift, "stderr"] = summary.loc[is_drift, "stderr"]
    pd.testing.assert_frame_equal(summary, released, check_dtype=False, rtol=1e-3)
    then = pd.read_csv(results / "verdicts.csv", keep_default_na=False)
    assert all(verdicts.loc[0, column] == then.loc[0, column] for column in ("verdict", "claim", "reasons"))
