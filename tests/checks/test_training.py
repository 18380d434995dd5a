import pandas as pd
import pytest

import eprflow
from eprflow.checks import training
from eprflow.config.stages import Checks
from eprflow.estimates import Estimate

# The first, a middle and the last point of real trainings: seen loss, its error, held-out loss, its error.
SOUND = [(-3.214, 0.060, -3.168, 0.068), (-3.245, 0.059, -3.225, 0.067), (-3.272, 0.059, -3.240, 0.067)]
MEMORISED = [(-2.034, 0.081, -1.225, 0.076), (-3.173, 0.128, -0.552, 0.133), (-9.758, 0.444, 5.952, 0.532)]
RIPPLED = [(-0.161, 0.006, -0.143, 0.008), (-0.185, 0.005, -0.172, 0.004), (-0.151, 0.036, -0.058, 0.072)]
# A made-up one, whose held-out replica happens to have half the signal.
UNLUCKY = [(-1.0, 0.01, -0.5, 0.01), (-1.2, 0.01, -0.6, 0.01), (-1.3, 0.01, -0.65, 0.01)]


def reasons(points, stein=0.6, **run):
    losses = pd.DataFrame(points, [100, 200, 300], training.MONITORED)
    rows = training.course({"run": run}, losses) | {"stein_ratio": Estimate(stein, 0.05)}
    return [check.reason for check in training.CHECKS if check.finding(rows, Checks())]


@pytest.mark.parametrize(
    ("points", "expected"), [(SOUND, []), (UNLUCKY, []), (MEMORISED, ["overfitting"]), (RIPPLED, ["noisy training"])]
)
def test_the_course_of_the_loss_tells_overfitting_from_noise_and_from_chance(points, expected):
    assert reasons(points) == expected


def test_only_the_weights_that_were_kept_are_judged():
    assert reasons(MEMORISED, chosen_step=75) == reasons(MEMORISED, chosen_step=150) == []
    assert reasons(MEMORISED, chosen_step=300) == ["overfitting"]


def test_noise_that_did_no_harm_is_not_reported():
    assert reasons(RIPPLED, stein=0.99) == []


def test_a_model_without_a_record_has_no_rows():
    assert training.course({}, None) == training.course({}, pd.DataFrame({"loss": [0.1]})) == {}


@pytest.mark.slow
def test_overfitting_is_named_and_its_remedy_works():
    system = dict(kind="aoup", n_particles=32, v0=0.3, gamma=0.1, eps=0.1, k=2.5, trap_stiffness=0.05)
    trajectory = eprflow.simulate(system, replicas=4, frames=100, progress=False)

    def judged(**remedy):
        settings = {"steps": 600, "batch": 16} | remedy
        model = eprflow.fit(trajectory, model={"layers": 2}, training=settings, held_out=0.5, progress=False)
        summary, verdicts = eprflow.summarise(model, trajectory, progress=False)
        return verdicts["reasons"][0], summary.set_index("quantity")["value"]["explained_share"]

    before, share = judged()
    assert before.startswith("overfitting") and share < 0.5
    after, share = judged(validation=0.15)
    assert "overfitting" not in after and share > 0.7
