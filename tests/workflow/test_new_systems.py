"""Systems beyond the paper's, through real Snakemake."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
import yaml
from matplotlib.image import imread
from running import snakemake
from systems import HEAVY, ROOT, settings_with

from eprflow import open_store
from eprflow.config import figures
from eprflow.config.plan import Plan


@pytest.mark.slow
def test_the_manuals_new_system_is_one_file(tmp_path):
    manual = (ROOT / "docs/development.md").read_text()
    code, config = (re.search(f"```{form}\n(.*?)```", manual, re.DOTALL)[1] for form in ("python", "yaml"))
    for folder in ("workflow", "envs"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "Snakefile", tmp_path)
    (tmp_path / "workflow/eprflow/physics/systems/vortex.py").write_text(code)
    (tmp_path / "config.yaml").write_text(config)
    output = snakemake(tmp_path, "summary", "-s", tmp_path / "Snakefile")
    values = pd.read_csv(tmp_path / "results/summary.csv").set_index("quantity")["value"]
    assert values["epr_learned"] == pytest.approx(2 * 1.5**2 / 1, rel=0.05) and "pass  vortex" in output


@pytest.mark.slow
def test_an_inertial_mixture_between_walls_runs_to_figures_that_are_split_by_species(tmp_path):
    species = {"fast": {"share": 1, "v0": 1}, "still": {"share": 2, "v0": 0, "radius": 1.3}}
    experiment = {
        "system": HEAVY | {"n_particles": 9, "species": species},
        "simulation": {"dt": 0.05, "replicas": 8, "held_out": 4, "burn_in": 20, "frames": 100},
        "model": {"channels": 4, "width": 8, "layers": 1},
        "training": {"steps": 300, "batch": 8, "optimizer": "adam", "learning_rate": 0.01, "balance_snapshots": 400},
        "evaluation": {"exact_snapshots": 4},
        "maps": {"grid": 8},
        "movie": {"frames": 6, "interval": 0.5},
    }
    (tmp_path / "config.yaml").write_text(yaml.safe_dump({"experiments": {"mine": experiment}, "figures": {"dpi": 50}}))
    pictures = [f"results/figures/mine{name}.png" for name in ("", "_maps", "_profiles", "_trails")]
    snakemake(tmp_path, "summary", *pictures)
    assert all(imread(tmp_path / picture).std() > 0.02 for picture in pictures)
    values = pd.read_csv(tmp_path / "results/summary.csv").set_index("quantity")["value"]
    fast, still = values["epr_learned[fast]"], values["epr_learned[still]"]
    assert (fast + 2 * still) / 3 == pytest.approx(values["epr_learned"], rel=1e-4) and fast > 2 * still
    assert abs(values["epr_system"]) < 0.02
    maps = open_store(tmp_path / "results/mine/N9_phi0.3/maps.zarr")
    assert maps["count_by_species"].sum(["x", "y"]).values.tolist() == [3 * 400, 6 * 400]
    weighted = (maps["epr_total_by_species"] * maps["count_by_species"]).sum(["x", "y"]) / [3 * 400, 6 * 400]
    np.testing.assert_allclose(weighted, [fast, still], rtol=1e-4)


@pytest.mark.parametrize("name", ["wall", "mixture", "chiral", "inertial", "flock", "polymer"])
def test_each_example_is_valid_and_has_its_figures(name):
    pictures = figures.figures(Plan(settings_with({}, ROOT / f"examples/{name}.yaml")))
    assert {name, f"{name}_maps", f"{name}_profiles"} <= set(pictures)
    assert (f"{name}_trails" in pictures) == (name in ("inertial", "flock"))
