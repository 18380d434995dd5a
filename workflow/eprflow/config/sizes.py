"""The network, the batch and the stopping point of a simulation whose config does not say how long to train.

A choice takes the place of a key, as if the user had stated it. So a job's record and a model's card hold what was
chosen, and a model that was trained at a key's plain default is never taken for the result of these rules.
"""

import math
from typing import Any, NamedTuple, TypeVar

from eprflow.config.settings import Experiment, Settings
from eprflow.config.stages import Model, Training
from eprflow.physics.swimmers import Swimmers
from eprflow.physics.systems.base import System
from eprflow.schema import Section

PAIR = 2  # particles
SHORTEST_CUTOFF = 1.0  # radii; the least that `model.cutoff` allows
PER_STEP = 1024  # particles in a step, over which the noise of the divergence's probe averages out
PASSES = 30  # over the training data, beyond which they have nothing more to teach
FEWEST_STEPS, MOST_STEPS = 400, 2000
VALIDATION = 0.15  # the share of the training data that says when to stop
FEWEST_FRAMES, FEWEST_REPLICAS = 8, 4  # with either, that share can be spared
EVALUATED = 100_000  # particle-frames, which measure an EPR to better than 1%

AnySection = TypeVar("AnySection", bound=Section)


class Amount(NamedTuple):
    """The snapshots that one model is trained on."""

    replicas: int  # of each case, without the held-out ones
    frames: int
    cases: int = 1


def _filled(section: AnySection, **choices: Any) -> AnySection:
    """Return the section with these choices for the keys that it does not state."""
    return section.model_copy(update={key: choices[key] for key in choices.keys() - section.model_fields_set})


def states_its_length(training: Training) -> bool:
    """Return whether the user has said how long to train. No size is then chosen."""
    return "steps" in training.model_fields_set or training.seconds is not None


def with_a_kind(system: System, model: Model) -> Model:
    """Choose a perceptron for a system that the default network does not serve, since it has no neighbours."""
    return _filled(model, kind="mlp") if system.family in ("ring", "general") else model


def _network(system: System) -> Model:
    """Choose the network for a config that says nothing of it."""
    if system.n_particles <= PAIR and not system.plain:  # a perceptron sees both particles, however far apart they are
        return Model(kind="mlp")
    if isinstance(system, Swimmers) and not system.k and system.turns_freely:
        # These particles pass through each other, and the direction to a neighbour jumps as they do. Such neighbours
        # tell nothing, and each further exchange with them multiplies the noise of the probe.
        return Model(layers=1, cutoff=SHORTEST_CUTOFF)
    return Model()


def _training(system: System, training: Training, data: Amount) -> Training:
    training = _filled(training, batch=max(round(PER_STEP / system.n_particles), training.batch))
    share_of_a_frame = min(training.patch / system.n_particles, 1) if training.may_patch(system) else 1
    steps_in_a_pass = math.prod(data) / (training.batch * share_of_a_frame)
    steps = min(max(int(round(PASSES * steps_in_a_pass, -2)), FEWEST_STEPS), MOST_STEPS)
    if training.resample_every:  # fresh snapshots never run out
        steps = MOST_STEPS
    can_spare = data.frames >= FEWEST_FRAMES or data.replicas >= FEWEST_REPLICAS
    return _filled(training, steps=steps, validation=VALIDATION if can_spare else 0.0)


def chosen(system: System, model: Model, training: Training, data: Amount) -> tuple[Model, Training]:
    """Choose the network, the batch, the greatest number of steps and the share for early stopping.

    The loss holds a divergence, which one random probe estimates. If the probe's noise drowns the gradient, the network
    grows ripples, which raise that noise further and add to the learned EPR. More data do not help, but more particles
    in a step and fewer layers do. Few data are overfitted instead, which fewer steps and early stopping prevent.

    Parameters
    ----------
    system
        The simulated system.
    model, training
        The config's sections. If `training` states `steps` or `seconds`, both are returned as they are.
    data
        The amount of training data.

    Returns
    -------
    The two sections, with choices in place of keys that they leave out.
    """
    if states_its_length(training):
        return model, training
    if not model.model_fields_set and not training.start_from:
        model = _network(system)
    return model, _training(system, training, data)


def _sized(experiment: Experiment) -> Experiment:
    if experiment.data or not experiment.enabled:  # the size of imported data is unknown until they are read
        return experiment
    system, simulation, evaluation = experiment.physics, experiment.simulation, experiment.evaluation
    if not states_its_length(experiment.training):
        snapshots = max(math.ceil(EVALUATED / system.n_particles), evaluation.snapshots)
        evaluation = _filled(evaluation, snapshots=snapshots)
    cases = 1 if experiment.training.per_case else max(len(experiment.sweep.v0), 1)
    data = Amount(simulation.replicas - simulation.held_out, simulation.frames, cases)
    model, training = chosen(system, with_a_kind(system, experiment.model), experiment.training, data)
    return experiment.model_copy(update={"model": model, "training": training, "evaluation": evaluation})


def with_choices(settings: Settings) -> Settings:
    """Return the settings with the choices for each simulated experiment filled in."""
    experiments = {name: _sized(experiment) for name, experiment in settings.experiments.items()}
    return settings.model_copy(update={"experiments": experiments})
