"""Simulating, fitting, summarising and plotting without Snakemake."""

import runpy

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.image import imread
from swimmers import arrays, in_3d, swimmers
from systems import ROOT
from tracks import brownian, saved

import eprflow
from eprflow import EprflowError

pytestmark = pytest.mark.xdist_group("notebook")
TRAP = {"kind": "aoup", "n_particles": 2, "v0": 1, "gamma": 1, "eps": 0.5, "k": 0, "trap_stiffness": 1}
TINY = {"model": {"kind": "mlp", "width": 8, "layers": 1}, "progress": False}


def value(summary, name):
    return summary.set_index("quantity").loc[name, ["value", "stderr"]].to_numpy(float)


@pytest.fixture(scope="module")
def trap():
    trajectory = eprflow.simulate(TRAP, replicas=256, burn_in=8, frames=40, dt=0.02, backend="jax", progress=False)
    training = {"steps": 400, "batch": 128, "optimizer": "adam", "learning_rate": 0.02}
    return trajectory, eprflow.fit(trajectory, training=training, **TINY)


def test_the_example_goes_from_a_dump_to_a_picture_in_ten_lines(tmp_path, monkeypatch, capsys):
    """Free swimmers produce v0²/ε each."""
    data, lines = swimmers(n=40, frames=100, v0=1.0, eps=0.1), []
    for frame, (x, g) in enumerate(zip(data["x"].values[0], data["g"].values[0], strict=True)):
        lines += ["ITEM: TIMESTEP", 1000 * frame, "ITEM: NUMBER OF ATOMS", 40, "ITEM: BOX BOUNDS pp pp pp"]
        lines += [f"0 {data.attrs['box'][0]}"] * 2 + ["-0.5 0.5", "ITEM: ATOMS id x y mux muy fx fy"]
        lines += [" ".join(map(str, [number, *row])) for number, row in enumerate(np.hstack([x, g, g]), 1)]
    monkeypatch.chdir(tmp_path)
    (tmp_path / "abp.lammpstrj").write_text("\n".join(map(str, [*lines, ""])))
    example = ROOT / "examples/notebook.py"
    assert len(example.read_text().splitlines()) <= 10 and example.read_text() in (ROOT / "docs/python.md").read_text()
    done = runpy.run_path(str(example))
    assert value(done["summary"], "epr_bound")[0] == pytest.approx(10, rel=0.12)
    assert value(done["summary"], "snapshots")[0] == 100
    assert done["verdicts"].loc[0, "evidence"] == "recorded" and imread("abp.png").std() > 0.05
    assert "evaluate 100%" in capsys.readouterr().err
    again = eprflow.evaluate(eprflow.load_model("abp_model"), done["trajectory"].isel(frame=[-1]))
    xr.testing.assert_equal(again, done["fields"])
    assert {path.name for path in tmp_path.iterdir()} == {"abp.lammpstrj", "abp_model", "abp.png"}


@pytest.mark.slow
@pytest.mark.parametrize("recorded, estimator", [((), "increments"), (("force",), "recorded")])
def test_swimming_dumbbells_in_a_tilted_box_give_their_closed_form(recorded, estimator, tmp_path):
    """Each bead produces (v0²/D) (λ + k)/(λ + 2k), with the spring k and the orientation's decay rate λ = 2 D_r."""
    data = in_3d(n=40, frames=400, lag=0.025, substeps=2, spring=1.0, tilt=(0.4, -0.3, 0.2))
    trajectory = eprflow.read_trajectory(saved(arrays(data, *recorded), tmp_path), force_columns="auto")
    model = eprflow.fit(trajectory, progress=False)
    summary, verdicts = eprflow.summarise(model, trajectory, evaluation={"snapshots": 8}, progress=False)
    assert value(summary, "epr_bound")[0] == pytest.approx(10 * 3 / 4, rel=0.15)
    assert verdicts.loc[0, "evidence"] == estimator and verdicts.loc[0, "verdict"] != "fail"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the data have 2 types")
def test_hot_and_cold_beads_give_their_closed_form_whatever_the_order_of_their_names(tmp_path):
    """Each bead produces d k (D₁ − D₂)²/(4 D₁ D₂), with the spring k."""
    data = in_3d(n=40, frames=400, lag=0.04, substeps=4, v0=0, eps=np.resize([0.16, 0.04], (40, 1)), spring=1.0)
    beads = arrays(data.drop_vars("g"), "force") | {"type": np.arange(40) % 2}
    trajectory = eprflow.read_trajectory(saved(beads, tmp_path), orientation="none", force_columns="auto")
    species = {"hot": {"type": "0", "eps": 0.16}, "cold": {"type": "1", "eps": 0.04}}
    model = eprflow.fit(trajectory, system={"mobility": 1, "eps": 0.1, "species": species}, progress=False)
    summary, verdicts = eprflow.summarise(model, trajectory, evaluation={"snapshots": 8}, progress=False)
    assert value(summary, "epr_bound")[0] == pytest.approx(27 / 16, rel=0.15) and verdicts.loc[0, "verdict"] == "pass"


def test_a_simulated_trap_gives_its_closed_form(trap):
    summary, verdicts = eprflow.summarise(trap[1], trap[0], evaluation={"snapshots": 10**4}, progress=False)
    exact, error = value(summary, "epr_exact")
    assert exact == pytest.approx(2 * 1 / (0.5 * (1 + 1)), abs=4 * error)  # d v0² γ / ε (γ + A)
    assert value(summary, "velocity_error")[0] < 0.15 and value(summary, "snapshots")[0] == 64 * 40
    assert verdicts.loc[0, "claim"] == "measured" and len(trap[1].losses) == 400


def test_only_the_exact_divergence_gives_a_squared_residual(trap):
    def table(divergence):
        evaluation = {"snapshots": 200, "divergence": divergence}
        return eprflow.summarise(trap[1], trap[0], evaluation=evaluation, progress=False).summary.set_index("quantity")

    pd.testing.assert_frame_equal(table("fast"), table("exact").drop("fpe_residual_rms"))


def test_a_model_is_never_measured_on_what_it_was_trained_on(trap):
    trajectory, model = trap

    def snapshots(data):
        summary, _ = eprflow.summarise(model, data, evaluation={"snapshots": 10**5}, progress=False)
        return value(summary, "snapshots")[0]

    assert snapshots(trajectory.isel(replica=slice(150, 200))) == 8 * 40
    assert snapshots(trajectory.isel(replica=slice(192, 200))) == 8 * 40
    with pytest.raises(EprflowError, match="ends before the frames that the model was not trained on"):
        snapshots(trajectory.isel(replica=slice(192)))


def test_tracks_are_known_again_in_another_view(tmp_path):
    tracks = eprflow.read_trajectory(saved(brownian(n=10, frames=200, missed=0.1), tmp_path))
    model = eprflow.fit(tracks, progress=False)
    assert model.card["physics"]["evidence"] == "increments"
    later = tracks.isel(frame=slice(100, None))
    summary, verdicts = eprflow.summarise(model, later, progress=False)
    # The part is cross-fitted anew, since the model's own weights were set with these frames.
    assert value(summary, "p_reversible")[0] == eprflow.fit(later, progress=False).rows["p_reversible"].value
    assert "no irreversibility detected" in verdicts.loc[0, "reasons"]


def test_simulating_is_the_workflows_stage(tmp_path):
    options = {"replicas": 1, "burn_in": 0.1, "frames": 3, "interval": 0.1, "backend": "jax", "progress": False}
    first, stored = eprflow.simulate(TRAP, **options), eprflow.simulate(TRAP, store=tmp_path / "t.zarr", **options)
    xr.testing.assert_identical(first, stored)
    assert not eprflow.simulate(TRAP, seed=1, **options)["x"].equals(first["x"])
    with pytest.raises(EprflowError, match="already exists"):
        eprflow.simulate(TRAP, store=tmp_path / "t.zarr", **options)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda t, m: eprflow.simulate(TRAP | {"gama": 1}), "^system.gama = 1: unknown key. Did you mean 'gamma'"),
        (lambda t, m: eprflow.simulate(TRAP | {"phi": 0.5}), "exactly one of `phi`"),
        (lambda t, m: eprflow.simulate(TRAP, dt=0.3), "whole multiple of dt"),
        (lambda t, m: eprflow.simulate(TRAP, frames=10**9), "pass store="),
        (lambda t, m: eprflow.fit(t, training={"stepz": 1}), "^training.stepz = 1: unknown key. Did you mean 'steps'"),
        (lambda t, m: eprflow.fit(t, training={"resolution": 0.1}), "blurring needs eps = 0"),
        (lambda t, m: eprflow.fit(t, system={"eps": 1}), "states its own"),
        (lambda t, m: eprflow.fit(t, held_out=1), "held_out = 1"),
        (lambda t, m: eprflow.fit("run.lammpstrj"), "should be a dataset from read_trajectory"),
        (lambda t, m: eprflow.fit(t.isel(frame=0)), "should have x on"),
        (lambda t, m: eprflow.summarise(t, m), "should come from fit or load_model"),
        (lambda t, m: eprflow.summarise(m, t.assign_attrs(eps=2)), "not trained for this physics: eps"),
        (lambda t, m: eprflow.summarise(m, t, checks={"stein": -1}), "checks.stein = -1"),
    ],
)
def test_bad_arguments_name_their_cause(trap, call, message):
    with pytest.raises(EprflowError, match=message):
        call(*trap)


def test_what_was_stated_on_reading_cannot_be_contradicted_and_a_mirror_image_is_refused(tmp_path):
    data = swimmers(n=30, frames=40)
    trajectory = eprflow.read_trajectory(saved(arrays(data) | {"g": data["g"] * [1, -1]}, tmp_path), radius=0.5)
    with pytest.raises(EprflowError, match="system.radius is given twice"):
        eprflow.fit(trajectory, system={"radius": 1})
    with pytest.raises(EprflowError, match="mirrored=True"):
        eprflow.fit(trajectory)


def test_a_plot_has_each_particle_in_its_place_and_colour():
    x, values = np.array([[[1, 1], [np.nan, np.nan], [8, 3], [4, 4]]]), np.array([[[0, np.nan, 1, 5]], [[5, 0, 1, 0]]])
    variables = {"x": (("sample", "particle", "axis"), x), "epr_total": (("resolution", "sample", "particle"), values)}
    variables["g"] = ("sample", "particle", "axis"), x * [0, 1]
    fields = xr.Dataset(variables, {"resolution": [0.01, 0.1]}, {"box": [10, 5], "radius": 0.5})
    for resolution, order in ((None, [0, 1, 2]), (0.1, [2, 1, 0])):
        axis = Figure().subplots()
        assert eprflow.plot(fields, "epr_total", axis, resolution=resolution) is axis
        np.testing.assert_array_equal(axis.collections[0].get_offsets(), [[1, 1], [8, 3], [4, 4]])
        assert axis.collections[0].get_facecolors()[:, 1].argsort().tolist() == order  # viridis gains green
    arrows = eprflow.plot(fields, "g", Figure().subplots()).collections[-1]
    assert not arrows.U.any() and arrows.V[1] == pytest.approx(3 * arrows.V[0])
    for name, options, message in [
        ("epr", {}, "the fields have epr_total, g"),
        ("g", {"sample": 1}, "from -1 to 0"),
        ("g", {"resolution": 1}, "have 0.01, 0.1"),
    ]:
        with pytest.raises(EprflowError, match=message):
            eprflow.plot(fields, name, **options)
