"""The command, from a table of tracks to figures and a verdict."""

import subprocess
import sys

import numpy as np
import pandas as pd
from matplotlib.image import imread
from PIL import Image
from running import snakemake
from tracks import brownian

from eprflow import open_store
from eprflow.provenance import locks

TINY = ["model={layers: 1, channels: 4, width: 4}", "training.steps=8", "training.optimizer=adam", "figures.dpi=50"]


def eprflow(folder, *arguments):
    done = subprocess.run([sys.executable, "-m", "eprflow", *arguments], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_tracks_end_in_figures_that_say_that_nothing_was_detected(tmp_path):
    table = brownian(n=12, frames=120, missed=0.1)
    table.to_csv(tmp_path / "my $tracks.csv", sep=";", decimal=",")
    said = eprflow(tmp_path, "analyse", "my $tracks.csv", "--dt", "0.1", "--set", *TINY)
    assert "no irreversibility detected" in said and "from increments" in said
    results = tmp_path / "my_tracks_eprflow/results"
    summary = pd.read_csv(results / "summary.csv").set_index("quantity")
    assert (summary.loc[["epr_bound", "epr_bound_x", "epr_bound_lag2"], "stderr"] > 0).all()
    for name in ("data", "data_maps", "data_profiles", "data_bound", "training"):
        path = results / f"figures/{name}.png"
        assert imread(path).std() > 0.02 and "No irreversibility detected" in Image.open(path).text["Warning"]
    fields = open_store(results / "data/imported/fields.zarr").isel(sample=-1)
    assert set(fields["track"].values) - {-1} == set(table.query(f"frame == {int(fields['frame'])}")["particle"])

    assert said.endswith(f"Open {results / 'index.html'}\n")

    snakemake(results.parent, "export")
    exported = pd.read_csv(results / "data/imported/fields.csv").merge(table, on="frame", suffixes=("", "_own"))
    own = exported.query("id == particle")
    assert len(own) == len(table) and np.allclose(own[["x", "y"]], own[["x_own", "y_own"]], atol=1e-4)
    assert (results / "data/imported/fields.xyz").read_text().count("Lattice") == 120

    # As a killed run would leave it.
    (lock := results.parent / ".snakemake/locks/0.output.lock").parent.mkdir(exist_ok=True)
    lock.write_text("results/summary.csv\n")
    locks.sign({lock})
    (results / "verdicts.txt").unlink()
    trained = (results / "models/data/weights.npz").stat().st_mtime_ns
    assert "Resuming" in eprflow(tmp_path, "analyze", "my $tracks.csv")
    assert (results / "models/data/weights.npz").stat().st_mtime_ns == trained
