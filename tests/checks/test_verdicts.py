import copy
import re

import equinox as eqx
import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter
from systems import RING, ROOT, TRAP, periodic

from eprflow import estimates as errors
from eprflow import open_store
from eprflow.checks import identities, stationarity, summary
from eprflow.checks.verdicts import CHECKS, announcement, answers, findings, headlines, judged, verdicts
from eprflow.config.stages import Checks, Evaluation, Model, Split, Training
from eprflow.estimators.units import time_unit_rows
from eprflow.evaluation.datasets import write_fields
from eprflow.learning.train import untrained
from eprflow.models import familiarity
from eprflow.physics.systems import system_from
from eprflow.storage.trajectories import everything, split, thinned

pytestmark = pytest.mark.xdist_group("verdicts")
MLP = {"kind": "mlp", "width": 32, "layers": 2, "odd": True}


@pytest.fixture(scope="module")
def ring(simulated, trained):
    store = simulated(RING, dt=0.02, replicas=512, burn_in=200, frames=200, interval=2)
    return store, trained(store, 256, MLP, {"lambda2": 10, "steps": 1000, "batch": 256})


def reasons(rows):
    return [check.reason for check in findings({0.0: rows}, Checks())]


def judge(model, store, folder, snapshots=51200):
    region = thinned(split(store, Split(replicas=256))[1], snapshots)
    write_fields(model, store, region, Evaluation(), "exact", folder / "fields.zarr")
    fields = open_store(folder / "fields.zarr")
    table = summary.summarise(system_from(store.attrs), store, fields, fields, model.card)[0]
    return verdicts(table, Checks()).iloc[0], table.set_index("quantity")["value"]


def test_a_trained_model_passes(ring, tmp_path):
    verdict, values = judge(ring[1], ring[0], tmp_path)
    assert (verdict["verdict"], verdict["reasons"]) == ("pass", "")
    assert verdict["claim"] == "measured" and f"{values['explained_share']:.3f}" in verdict["statement"]
    assert values["epr_learned"] == pytest.approx(0.3367, rel=0.05)
    assert values["gain"] == pytest.approx(0.03913 / 0.2, rel=0.1)


def test_an_untrained_model_is_flagged(ring, tmp_path):
    verdict, values = judge(untrained([ring[0]], Model(**MLP), Training(), 0), ring[0], tmp_path)
    assert verdict["verdict"] == "warn" and "low explained share" in verdict["reasons"]
    assert abs(values["explained_share"]) < 0.02


def test_a_sign_flipped_model_is_flagged(ring, tmp_path):
    flipped = copy.copy(ring[1])
    outputs = lambda v: (v.networks[0].linear, v.networks[0].mlp.layers[-1].weight)  # noqa: E731
    flipped.velocity = eqx.tree_at(outputs, flipped.velocity, replace_fn=lambda w: -w)
    verdict, values = judge(flipped, ring[0], tmp_path)
    assert "failed Stein check" in verdict["reasons"] and "low explained share" in verdict["reasons"]
    assert values["stein_ratio"] == pytest.approx(-3, abs=0.1)


@pytest.mark.parametrize("snapshots", [1, 4])
def test_a_handful_of_snapshots_is_flagged_and_no_error_reads_nan(ring, snapshots, tmp_path):
    verdict = judge(ring[1], ring[0], tmp_path, snapshots)[0]
    assert "too few independent samples" in verdict["reasons"]
    assert "nan" not in announcement(verdict.to_frame().T).lower()


def bound_only(gain, size):
    return summary.with_model({"gain": gain, "epr_bound": gain, "u_squared": size}, None)


def test_a_perfect_stein_ratio_still_claims_only_a_lower_bound():
    gain = 1 + 0.01 * np.random.default_rng(0).normal(size=(2, 50))
    verdict = verdicts(summary.table({"experiment": "e", "case": "c"}, {0.1: bound_only(gain, gain)}), Checks()).iloc[0]
    assert (verdict["verdict"], verdict["claim"]) == ("pass", "lower bound") and "at least 1.0008 ± 0.0013" in verdict[
        "statement"
    ]


@pytest.mark.parametrize("noise", [0.05, 0.3])
def test_sixteen_good_snapshots_hardly_ever_warn(noise):
    draws = np.random.default_rng(0).normal(size=(1000, 2, 2, 8))
    assert sum(bool(reasons(bound_only(1 + noise * a, 1 + 0.05 * b))) for a, b in draws) <= 3


def test_sixteen_snapshots_warn_if_they_are_two_in_truth_or_show_nothing():
    noise = np.random.default_rng(0).normal(size=(2, 8))
    alike = np.array([[1.0], [1.2]]) + 0.01 * noise
    assert reasons(bound_only(alike, alike)) == ["too few independent samples"]
    assert reasons(bound_only(noise, 0.1 + 0 * noise)) == ["no irreversibility detected"]


@pytest.mark.parametrize(
    "share, error, expected",
    [
        (0.94, 0.01, []),
        (0.79, 0.01, ["low explained share"]),
        (0.94, 0.1, ["explained share too uncertain"]),
        (3.0, 0.03, ["explained share above 1"]),
    ],
)
def test_the_explained_share_is_judged_with_its_error(share, error, expected):
    assert reasons({"explained_share": errors.Estimate(share, error)}) == expected


def test_a_finding_at_several_resolutions_is_worded_once():
    levels = {level: {"explained_share": errors.Estimate(share, 0.01)} for level, share in ((0.1, 0.5), (0.3, -0.2))}
    (finding,) = findings(levels, Checks()).values()
    assert finding.endswith("explain is 0.500 ± 0.010 at σ_x = 0.1, -0.200 ± 0.010 at σ_x = 0.3")


@pytest.mark.parametrize(
    "mean, shell, error, fires",
    [(0.004, 0.015, 1e-4, False), (-0.056, 0, 0.002, True), (0, -0.03, 0.002, False), (-0.02, 0.04, 0.01, False)],
)
def test_a_divergence_that_does_not_cancel_is_flagged_but_that_of_one_shell_is_not(mean, shell, error, fires):
    values = {"epr_system": mean, "epr_system_worst_shell": shell, "div_v_g": 0.05, "div_v_x": mean - 0.05}
    gain = 1 + 0.01 * np.random.default_rng(0).normal(size=(2, 50))
    rows = bound_only(gain, gain) | {name: errors.Estimate(value, error) for name, value in values.items()}
    assert reasons(rows) == ["∇·v does not cancel"] * fires


def test_shells_that_cancel_each_other_are_found():
    x = np.random.default_rng(0).normal(0, 4, (400, 64, 2))
    r = np.linalg.norm(x, axis=-1)
    divergence = np.where(r < 2, -3.0, 3 * np.mean(r < 2) / np.mean(r >= 2)) + 100 * (r > 14)
    variables = {"x": (("sample", "particle", "axis"), x), "epr_system": (("sample", "particle"), divergence)}
    samples = xr.Dataset(variables, {"replica": ("sample", np.arange(400) // 50)}, TRAP)
    assert identities.worst_shell(samples)["epr_system_worst_shell"].value == pytest.approx(-3)


def test_the_manual_lists_every_check_as_it_is():
    rows = re.findall(r"^\| ([^|]+) \| (warn|fail) \|.*\| ([^|]+) \|$", (ROOT / "docs/verdicts.md").read_text(), re.M)
    assert rows == [(check.reason, check.consequence, check.remedy) for check in CHECKS]


@pytest.mark.parametrize(
    "physics, settings, burn_in",
    [
        (RING, {"replicas": 512, "frames": 50, "interval": 2}, 200),
        (TRAP, {"replicas": 8, "frames": 100, "interval": 2}, 100),
        (periodic(400, 0.2), {"dt": 0.1, "replicas": 4, "frames": 30, "interval": 500}, 10000),
    ],
)
def test_only_a_run_without_burn_in_is_flagged(physics, settings, burn_in, simulated):
    for time, expected in ((0, ["not yet stationary"]), (burn_in, [])):
        rows = summary.without_model(system_from(physics), simulated(physics, burn_in=time, **settings))
        assert reasons(rows) == expected


def test_a_short_window_of_a_steady_run_does_not_look_like_a_drift(simulated):
    store = simulated(TRAP, replicas=1, burn_in=100, frames=1600, interval=1).load()
    windows = [store.isel(frame=slice(first, first + 16)) for first in range(0, 1600, 16)]
    assert not any(reasons(stationarity.drift(system_from(TRAP), window)) for window in windows)


def test_a_dense_system_is_unfamiliar_to_a_model_of_a_gas(simulated):
    def census(phi, seed):
        store = simulated(periodic(400, phi, seed=seed), dt=0.1, replicas=1, burn_in=500, frames=10, interval=50)
        return familiarity.survey(system_from(store.attrs), store, everything(store))

    for phi, expected in ((0.1, []), (0.9, ["neighbourhoods unlike the training data"])):
        share = errors.Estimate(familiarity.unfamiliar_share(census(0.1, 1), census(phi, 2)), 0)
        assert reasons({"unfamiliar_share": share}) == expected


@pytest.mark.parametrize("replicas", [1, 16])
def test_standard_errors_allow_for_correlation(replicas):
    series = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(300, replicas, 2000)))
    values, stated = np.array([errors.estimate(one) for one in series]).T
    assert np.sqrt(np.mean(stated**2)) == pytest.approx(values.std(), rel=0.15)


@pytest.mark.parametrize(
    "attributes, unit",
    [
        ({}, "unit of time"),
        ({"time_unit": "[m$s]"}, "ms"),
        ({"time_unit": "<2,5^-3 s\x1b>"}, "2,5^-3 s"),
        ({"time_unit_is_frame": True}, "frame"),
        ({"time_unit_is_timestep": True, "time_unit": "ps"}, "timestep"),
    ],
)
def test_the_answer_names_the_unit_of_time(attributes, unit):
    gain = 1 + 0.01 * np.random.default_rng(0).normal(size=(2, 50))
    levels = {0.0: time_unit_rows(attributes) | bound_only(gain, gain)}
    results = answers(judged(summary.table({"experiment": "e", "case": "c"}, levels), Checks()), {"e": "c"})
    assert f"k_B per particle and {unit}" in results[0].sentence
    assert headlines(results).startswith(f"Results, in k_B per particle and {unit}\n")
    assert (f"rates are per {unit}." in headlines(results)) == (unit in ("frame", "timestep"))
