import pytest
from systems import ROOT, settings_with

import eprflow
from eprflow.config import loading
from eprflow.config.jobs import Jobs
from eprflow.config.plan import Plan
from eprflow.config.stages import Model, Training
from eprflow.notebook import fitting

CLOUD = dict(kind="abp", n_particles=16, v0=0.7, rotational_diffusion=0.4, eps=0.15, k=0, trap_stiffness=0.3)
AMOUNT = {"replicas": 32, "held_out": 8, "frames": 500}


def plan_of(system=CLOUD, simulation=AMOUNT, **sections):
    return Plan(loading.validate({"experiments": {"e": {"system": system, "simulation": simulation, **sections}}}))


def fit_of(*arguments, **sections):
    return plan_of(*arguments, **sections).fits["e"]


def test_sizes_follow_the_system_and_the_amount_of_data():
    ample, scarce = fit_of(), fit_of(CLOUD | {"k": 2}, {"replicas": 2, "frames": 4})
    assert (ample.model, ample.training) == (Model(layers=1, cutoff=1), Training(batch=64, validation=0.15))
    assert (scarce.model, scarce.training) == (Model(), Training(batch=64, steps=400))
    assert fit_of(CLOUD | {"n_particles": 1}).model.kind == "mlp"
    assert fit_of(CLOUD | {"n_particles": 1000}).training.batch == Training().batch


def test_a_stated_key_is_kept_even_at_its_default():
    fit = fit_of(model={"layers": 3}, training={"batch": 8, "validation": 0})
    assert (fit.model, fit.training) == (Model(), Training())


def test_the_record_of_a_model_at_the_plain_defaults_serves_only_a_config_that_states_its_steps():
    chosen, stated = (Jobs(plan).train_model("e").settings for plan in (plan_of(), plan_of(training={"steps": 2000})))
    assert (stated["model"], stated["training"]) == ("{}", "{}")
    assert chosen["training"] != "{}"


@pytest.mark.parametrize("name", ["default", "quick", "paper", *sorted(ROOT.glob("examples/*.yaml"))], ids=str)
def test_nothing_is_chosen_for_the_configs_that_we_ship(name, monkeypatch):
    monkeypatch.setattr(loading, "conflicts", lambda experiment: ())  # an example's data may be yet to be made
    arguments = ({"preset": name},) if isinstance(name, str) else ({}, name)
    settings = settings_with(*arguments)
    monkeypatch.setattr(loading, "with_choices", lambda settings: settings)
    assert settings.model_dump() == settings_with(*arguments).model_dump()


def test_the_function_fit_chooses_as_the_workflow_does(simulated, monkeypatch):
    plan = plan_of(simulation={"replicas": 4, "frames": 8})
    store = simulated(plan.featured("e").attributes, backend="jax", replicas=4, frames=8, burn_in=0, interval=0.01)

    def interrupt(stores, split, model, training, *others, **options):
        raise LookupError(model, training)

    monkeypatch.setattr(fitting, "fit_model", interrupt)
    with pytest.raises(LookupError) as stopped:
        eprflow.fit(store, progress=False)
    assert stopped.value.args == (plan.fits["e"].model, plan.fits["e"].training)
