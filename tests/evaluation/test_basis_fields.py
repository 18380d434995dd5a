"""The basis as a model like the others, through the public functions and against closed forms."""

import numpy as np
import pandas as pd
import pytest
import recordings
import xarray as xr
from dynamics import linear_paths, linear_velocity
from tracks import langevin_gas, saved, trapped_swimmers

import eprflow
from eprflow import EprflowError

RATES, DIFFUSION, LAG = np.array([[2.0, -3.0], [3.0, 2.0]]), np.array([[1.0, 0.3], [0.3, 0.5]]), 0.01
QUIET = {"progress": False}


def rows_of(model, data):
    tables = eprflow.summarise(model, data, evaluation={"snapshots": 8}, **QUIET)
    return tables.summary.set_index("quantity")[["value", "stderr"]], tables.verdicts.iloc[0]


def swirl(seed, frames=100_000):
    return pd.DataFrame(recordings.linear(seed, RATES, DIFFUSION, LAG, frames).x[:, 0] + [40, -7], columns=["a", "b"])


@pytest.fixture(scope="module")
def model():
    return eprflow.fit(swirl(0), dt=LAG, **QUIET)


def test_the_velocity_of_a_series_is_the_exact_one_without_any_stated_diffusion(model):
    table = swirl(1, 2000)
    fields = eprflow.evaluate(model, table).isel(particle=0)
    exact = (table.to_numpy() - [40, -7]) @ linear_velocity(RATES, DIFFUSION).T
    assert np.linalg.norm(fields["v_x"] - exact) < 0.1 * np.linalg.norm(exact)
    assert np.abs(fields["epr_system"]).mean() < 0.3  # the exact flow has no divergence, and turns at a rate of 3


def test_a_saved_model_gives_the_same_fields_and_the_same_summary(model, tmp_path):
    model.save(tmp_path / "model")
    loaded, table = eprflow.load_model(tmp_path / "model"), swirl(1, 500)
    xr.testing.assert_equal(eprflow.evaluate(loaded, table), eprflow.evaluate(model, table))
    pd.testing.assert_frame_equal(rows_of(loaded, swirl(0))[0], rows_of(model, swirl(0))[0])


def test_every_recording_is_scored_with_weights_that_it_did_not_set(model):
    exact = recordings.linear(0, RATES, DIFFUSION, LAG, 2).epr
    for table in (swirl(0), swirl(2, 50_000), swirl(0)[:50_000]):
        rows, verdict = rows_of(model, table)
        bound, error = rows.loc["epr_bound"]
        assert bound == pytest.approx(exact, abs=3 * error + 0.05 * exact) and verdict["verdict"] == "pass"
        assert rows.loc["snapshots", "value"] == len(table) - 1
    assert rows_of(model, swirl(2, 50_000)[::-1].to_numpy())[0].loc["epr_bound", "value"] == 0


def test_the_same_recording_in_another_unit_of_time_gives_its_rate_in_that_unit(model):
    slower = swirl(0).assign(time=2 * LAG * np.arange(100_000))
    timed = eprflow.fit(slower.assign(time=slower["time"] / 2), **QUIET)
    assert rows_of(timed, slower)[0].loc["epr_bound", "value"] == pytest.approx(
        model.rows["epr_bound"].value / 2, rel=1e-3
    )


def test_velocities_flip_under_time_reversal_so_an_oscillator_at_equilibrium_gives_nothing():
    rates, diffusion = np.array([[0.0, -1.0], [4.0, 1.0]]), np.diag([0.0, 1.0])
    table = pd.DataFrame(
        linear_paths(np.random.default_rng(0), rates, diffusion, 0.02, 40_000)[:, 0], columns=["a", "b"]
    )
    odd = rows_of(eprflow.fit(table, dt=0.02, data={"velocities": "b"}, **QUIET), table)[0]
    even = rows_of(eprflow.fit(table, dt=0.02, data={"velocities": "none"}, **QUIET), table)[0]
    assert even.loc["p_reversible", "value"] < 0.01 < odd.loc["p_reversible", "value"]


@pytest.mark.parametrize(
    "data, reading, system, exact",
    [
        (trapped_swimmers(n=100), {"force_columns": "auto"}, {}, 2**2 * 1 / (0.25 * (1 + 1))),  # v0² D_r / ε (D_r + μk)
        (
            langevin_gas(n=100),
            {"velocity": "auto", "orientation": "none"},
            {"mass": 1, "mobility": 0.5, "eps": 0.125},
            2.0,
        ),  # d ζ ΔT² / T T′
    ],
    ids=["recorded forces", "velocities"],
)
def test_forces_and_velocities_are_solved_for_too(data, reading, system, exact, tmp_path):
    trajectory = eprflow.read_trajectory(saved(data, tmp_path), **reading)
    fitted = eprflow.fit(trajectory, system=system, **QUIET)
    rows = rows_of(fitted, trajectory)[0]
    assert fitted.card["model"]["kind"] == "basis"
    assert rows.loc["epr_bound", "value"] == pytest.approx(exact, rel=0.12)
    local = eprflow.evaluate(fitted, trajectory, divergence=None)["epr_total"]
    assert float(local.mean()) == pytest.approx(rows.loc["epr_bound", "value"], rel=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_modes_that_are_slower_than_a_block_of_time_do_not_pass_for_a_current(seed, tmp_path):
    """Each particle of this gas keeps its velocity for a third of the record."""
    data = langevin_gas(seed, n=200, frames=60, friction=1.0)
    trajectory = eprflow.read_trajectory(saved(data, tmp_path), velocity="auto", orientation="none")
    rows = eprflow.fit(trajectory, system={"mass": 1, "mobility": 1, "eps": 0.5}, **QUIET).rows
    assert rows["p_reversible"].value > 0.01 and rows["epr_bound"].value < 2 * rows["epr_bound"].stderr


def test_swimmers_that_push_against_walls_give_their_active_work(tmp_path):
    rng, v0, eps, width, dt, frames = np.random.default_rng(0), 3.0, 0.1, 4.0, 0.002, []
    x, angle = rng.uniform(0.5, width - 0.5, (60, 2)), rng.uniform(0, 2 * np.pi, 60)
    for step in range(12_000):
        force = v0 * (g := np.stack([np.cos(angle), np.sin(angle)], -1))
        force[:, 1] -= 30 * (x[:, 1] - x[:, 1].clip(0.5, width - 0.5))
        frames += [(x % width, g, force)] if step >= 2000 and step % 40 == 0 else []
        x = x + force * dt + np.sqrt(2 * eps * dt) * rng.normal(size=x.shape)
        angle += np.sqrt(2 * 0.3 * dt) * rng.normal(size=len(x))
    data = dict(zip(("x", "g", "force"), map(np.array, zip(*frames, strict=True)), strict=True))
    data |= {"box": [width, width], "time": 40 * dt * np.arange(len(frames))}
    trajectory = eprflow.read_trajectory(saved(data, tmp_path), force_columns="auto", radius=0.1)
    system = {"walls": ["y"], "eps": eps, "mobility": 1, "time_step": dt, "evidence": "recorded"}
    eprflow.fit(trajectory, system=system, **QUIET).save(tmp_path / "model")
    loaded, work = eprflow.load_model(tmp_path / "model"), v0 / eps * (data["g"] * data["force"]).sum(-1).mean()
    assert loaded.rows["epr_bound"].value == pytest.approx(work, rel=0.06)
    assert loaded.losses.set_index("term").loc["walls", "gain"] > 0.03 * work
    local = eprflow.evaluate(loaded, trajectory, divergence=None)["epr_total"]
    assert float(local.mean()) == pytest.approx(work, rel=0.06)


def test_a_network_that_finds_nothing_more_leaves_the_bound_as_it_was(model):
    training = {"steps": 30, "optimizer": "adam", "learning_rate": 0.05}
    refined = eprflow.fit(swirl(0), dt=LAG, model={"width": 8, "layers": 1}, training=training, **QUIET)
    before, after = rows_of(model, swirl(0))[0], rows_of(refined, swirl(0))[0]
    assert "epr_gain_of_network" in after.index and "epr_gain_of_network" not in before.index
    assert 0 <= after.loc["epr_bound", "value"] - before.loc["epr_bound", "value"] < before.loc["epr_bound", "stderr"]


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda m: eprflow.fit(np.zeros(500)), "never changes|constant"),
        (lambda m: eprflow.fit(swirl(0, 3)), "at least 30"),
        (lambda m: eprflow.fit(swirl(0, 99), dt=-1), "dt = -1"),
        (lambda m: eprflow.fit(swirl(0, 99), data={"angles": "c"}), "'c'"),
        (lambda m: eprflow.fit(swirl(0, 99), system={"radius": 2}), "describes particles"),
        (lambda m: eprflow.evaluate(m, swirl(0, 99)[["b", "a"]]), "channels"),
        (lambda m: eprflow.summarise(m, swirl(0, 99)[["a"]]), "channels|axes"),
    ],
)
def test_bad_tables_name_their_cause(model, call, message):
    with pytest.raises(EprflowError, match=message):
        call(model)
