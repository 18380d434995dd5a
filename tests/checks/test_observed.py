"""Verdicts on data that stand in for the dynamics."""

import numpy as np
import pytest
from observing import imported
from tracks import brownian, langevin_gas, trapped_swimmers

from eprflow.checks import summary
from eprflow.checks.verdicts import cautions, verdicts
from eprflow.config.stages import Checks
from eprflow.estimates import Estimate
from eprflow.estimators import choice
from eprflow.storage.trajectories import system_of


def judged(data, folder, *settings, bound=1.0, lag2_ratio=1.0):
    """The verdict and the figures' cautions, had a network alone found this bound."""
    store = imported(data, folder, *settings)[0]
    system = system_of(store)
    learned = {"epr_bound": bound, "lag2_ratio": lag2_ratio, "stein_ratio": 1, "correlation_by_chance": 1}
    learned |= {"snapshots": 99, "independent_samples": 99, f"evidence_{system.evidence}": 1}
    learned |= {f"epr_bound_{name}": bound * (name != "g") for name in system.learned}
    rows = {name: Estimate(value, 0.01) for name, value in learned.items()} | choice.assumptions(system, store)
    table = summary.table(store.attrs, {0.0: {name: row for name, row in rows.items() if "torque" not in name}})
    return verdicts(table, Checks()).iloc[0], cautions(table, Checks())


@pytest.mark.parametrize("seed", range(3))
def test_true_assumptions_pass_and_the_estimator_is_named(seed, tmp_path):
    verdict, notes = judged(brownian(seed, missed=0.1), tmp_path, "data.dt=0.1", "system.eps=0.5")
    assert (verdict["verdict"], verdict["evidence"], notes) == ("pass", "increments", [])
    assert verdict["statement"].startswith("the EPR is at least 1") and "increments" in verdict["statement"]


def test_lags_that_disagree_give_no_epr(tmp_path):
    smooth = {key: values for key, values in langevin_gas().items() if key != "p"}
    for data, eps, ratio, cause in (
        (smooth, 0.012, 1.0, "the diffusion coefficient of the positions"),
        (brownian(), 0.05, 0.7, "bound is 0.7"),
    ):
        (folder := tmp_path / cause).mkdir()
        verdict, notes = judged(data, folder, f"system.eps={eps}", lag2_ratio=ratio)
        assert (verdict["verdict"], verdict["claim"]) == ("warn", "at one lag")
        assert cause in verdict["reasons"] and "no EPR" in notes[0]


def test_a_bound_within_three_errors_of_zero_is_no_detection(tmp_path):
    verdict, notes = judged(brownian(), tmp_path, "system.eps=0.05", bound=0.029, lag2_ratio=-3)
    assert verdict["statement"].startswith("no irreversibility detected") and "lags" not in verdict["reasons"]
    assert notes[0].startswith("No irreversibility detected")


def test_localisation_noise_is_measured(tmp_path):
    reasons = judged(brownian(blur=0.2), tmp_path, "data.dt=0.1", "system.eps=0.9")[0]["reasons"]
    sigma, eps = (float(reasons.split(words)[1].split()[0].strip(".")) for words in ("off by ", "then D is "))
    assert (sigma, eps) == pytest.approx((0.2, 0.5), rel=0.15)


@pytest.mark.parametrize(
    "make, settings, outcome, reason",
    [
        (lambda: brownian(drift=0.6), ["data.dt=0.1", "system.eps=0.5"], "warn", "common drift"),
        (brownian, ["data.dt=0.1", "system.eps=0.25"], "fail", "wrong noise"),
        (brownian, ["system.eps=0.5"], "fail", "wrong noise"),
        (trapped_swimmers, ["system.eps=0.25", "system.mobility=1"], "fail", "times the real motion"),
        (trapped_swimmers, ["system.rotational_diffusion=2"], "fail", "wrong rotational rate"),
        (lambda: trapped_swimmers(stride=300, frames=30), ["system.eps=0.25", "system.mobility=2"], "warn", "untested"),
        (langevin_gas, ["system.mass=1", "system.mobility=1", "system.eps=1"], "fail", "the friction is"),
    ],
)
def test_a_false_or_doubtful_assumption_is_named(make, settings, outcome, reason, tmp_path):
    verdict = judged(make(), tmp_path, *settings)[0]
    assert verdict["verdict"] == outcome and reason in verdict["reasons"]


def test_a_heading_from_the_motion_fails_if_it_is_insisted_on(tmp_path):
    gas = langevin_gas(frames=60)
    verdict = judged(gas | {"theta": np.arctan2(gas["p"][..., 1], gas["p"][..., 0])}, tmp_path, "system.kind=abp")[0]
    assert verdict["verdict"] == "fail" and "heading taken from the motion" in verdict["reasons"]
