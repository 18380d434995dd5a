"""The command with its default settings, from a file to a page."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import recordings
from matplotlib.image import imread
from PIL import Image
from running import planned, snakemake
from tracks import brownian

from eprflow import open_store
from eprflow.estimates import Estimate, with_error

# The command, in a Python that can neither train a network nor start Snakemake, and lacks what only Linux has.
ALONE = (
    "import sys; sys.modules.update(jax=None, numba=None, fcntl=None, resource=None, pwd=None); sys.executable = '';"
    "import os; del os.sched_getaffinity; from eprflow.cli import main; main()"
)


def eprflow(folder, *arguments):
    done = subprocess.run([sys.executable, "-c", ALONE, *arguments], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def summary_in(results):
    return pd.read_csv(results / "summary.csv").set_index("quantity")[["value", "stderr"]]


@pytest.mark.parametrize(
    "make, figures",
    [
        (lambda: recordings.gyrator(frames=100_000), ["data", "data_bound"]),
        (lambda: recordings.chain(beads=3, frames=200_000, dt=0.02), ["data", "data_bound", "data_channels"]),
        (lambda: recordings.rotors(frames=1000, n=100), ["data", "data_bound", "data_maps", "data_profiles"]),
    ],
    ids=["one bead", "a series", "many particles"],
)
def test_known_data_pass_with_their_epr_and_snakemake_finds_nothing_left_to_do(make, figures, tmp_path):
    recording = make()
    said = eprflow(tmp_path, "analyse", recording.saved(tmp_path).name, "--dt", str(recording.dt))
    results = tmp_path / "data_eprflow/results"
    bound, error = summary_in(results).loc["epr_bound"]
    assert 0.85 * recording.epr - error < bound < recording.epr + 2 * error and error < 0.1 * bound
    assert summary_in(results).loc["p_reversible", "value"] < 0.01
    assert pd.read_csv(results / "verdicts.csv").loc[0, "verdict"] == "pass"
    assert f"EPR at least {with_error(Estimate(bound, error))}" in said and said.endswith(
        f"Open {results / 'index.html'}\n"
    )
    assert "This system produces at least" in (results / "index.html").read_text()
    assert all(imread(results / f"figures/{name}.png").std() > 0.02 for name in figures)
    assert open_store(results / "data/imported/samples.zarr")["epr_total"].mean() == pytest.approx(bound, rel=0.02)
    assert not planned(results.parent)


def test_tracks_at_equilibrium_say_so_everywhere_and_snakemake_carries_on(tmp_path):
    table = brownian(n=12, frames=120, missed=0.1)
    table.to_csv(tmp_path / "my $tracks.csv", sep=";", decimal=",")
    said = eprflow(tmp_path, "analyse", "my $tracks.csv", "--dt", "0.1", "--set", "figures.dpi=50")
    assert "no irreversibility detected" in said and "from increments" in said
    results = tmp_path / "my_tracks_eprflow/results"
    summary = summary_in(results)
    assert summary.loc["epr_bound", "stderr"] > 0 and summary.loc["p_reversible", "value"] > 0.01
    for name in ("data", "data_maps", "data_profiles", "data_bound", "training"):
        path = results / f"figures/{name}.png"
        assert imread(path).std() > 0.02 and "No irreversibility detected" in Image.open(path).text["Warning"]
    fields = open_store(results / "data/imported/fields.zarr").isel(sample=-1)
    assert set(fields["track"].values) - {-1} == set(table.query(f"frame == {int(fields['frame'])}")["particle"])

    snakemake(results.parent, "export", "summary", "--forcerun", "train_model")
    pd.testing.assert_frame_equal(summary_in(results), summary)
    exported = pd.read_csv(results / "data/imported/fields.csv").merge(table, on="frame", suffixes=("", "_own"))
    own = exported.query("id == particle")
    assert len(own) == len(table) and np.allclose(own[["x", "y"]], own[["x_own", "y_own"]], atol=1e-4)
    assert (results / "data/imported/fields.xyz").read_text().count("Lattice") == 120

    (results / "verdicts.txt").unlink()
    fitted = (results / "models/data/weights.npz").stat().st_mtime_ns
    assert "Resuming" in eprflow(tmp_path, "analyze", "my $tracks.csv")
    assert (results / "models/data/weights.npz").stat().st_mtime_ns == fitted and (results / "verdicts.txt").exists()
