"""The rules that tie one section of an experiment's config to another."""

from collections.abc import Iterator
from typing import NamedTuple

from eprflow.config import ageing
from eprflow.config.settings import Experiment
from eprflow.config.stages import BASIS, Model, Training
from eprflow.config.system import described
from eprflow.physics.swimmers import Swimmers
from eprflow.physics.systems.base import System
from eprflow.storage.sources import matching_files

# No experiment may have the name of a folder under results/, a rule or a target. Adding a name here would break the
# configs that use it, so newer rules start with an underscore, as no experiment's name can.
RESERVED = frozenset(
    [
        "all",
        "models",
        "figures",
        "movies",
        "logs",
        "timings",
        "comparison",
        "retrain",
        "simulate",
        "train",
        "evaluate",
        "maps",
        "summary",
        "export",
        "report",
        "simulate_case",
        "import_case",
        "train_model",
        "evaluate_case",
        "bound_case",
        "ground_truth",
        "phase_plane",
        "flow_paths",
        "attention_rollout",
        "export_case",
        "map_case",
        "profile_case",
        "summarise_case",
        "gather",
        "score_model",
        "draw",
        "force_curves",
        "movie_frames",
        "film",
        "report_pages",
    ]
)
# The families of systems that each network serves. A network that is not listed serves all.
FAMILIES = {
    "force_aware": ("trap", "periodic", "particles"),
    "local_transformer": ("periodic",),
    "particle_transformer": ("trap",),
}


class Learned(NamedTuple):
    """The data that a model is to learn from."""

    system: System
    imported: bool
    frames: int
    speeds: int = 1  # the number of values of v0 in a sweep


def conflicts(experiment: Experiment) -> Iterator[str]:
    """Yield each problem in the form `key: what is wrong`, with keys relative to the experiment."""
    if experiment.data and not matching_files(experiment.data.path):
        yield f"data.path = {experiment.data.path!r}: no file matches"
    if experiment.data and experiment.data.names_bonds and not experiment.data.bond_files:
        yield f"data.bonds = {experiment.data.bonds!r}: no file matches"
    yield from among_sections(experiment)


def among_sections(experiment: Experiment) -> Iterator[str]:
    """Yield the problems that can be found without reading any data file."""
    yield from _source_conflicts(experiment)
    data = Learned(experiment.physics, bool(experiment.data), experiment.simulation.frames, len(experiment.sweep.v0))
    yield from of_learning(data, experiment.model, experiment.training)
    if experiment.baseline:
        yield from of_learning(data, experiment.baseline.model, experiment.baseline.training, "baseline.")
    yield from _resolution_conflicts(experiment)
    transfer = experiment.transfer
    if transfer.n_particles or transfer.phi:
        local = experiment.model.kind not in ("mlp", "particle_transformer")
        if not (local and experiment.system.phi and experiment.physics.plain) or experiment.data or experiment.sweep.v0:
            yield "transfer: needs a simulated, plain system with `phi`, a local model and no sweep"
        steps = transfer.simulation.interval / experiment.simulation.dt
        if steps < 0.5 or abs(steps - round(steps)) > 1e-6 * steps:
            yield f"transfer.simulation.interval = {transfer.simulation.interval:g}: should be a multiple of dt"
        if step := transfer.simulation.ageing_dt:
            young = experiment.simulation.model_copy(update={"ageing_dt": step})
            for obstacle in ageing.obstacles(experiment.physics, young):
                yield f"transfer.simulation.ageing_dt = {step:g}: {obstacle}"


def _source_conflicts(experiment: Experiment) -> Iterator[str]:
    system, simulation = experiment.physics, experiment.simulation
    if experiment.sweep.v0 and (experiment.data or experiment.system.files):
        yield "sweep.v0: imported data and custom systems cannot be swept"
    if experiment.data:
        yield from experiment.system.conflicts(imported=True)
        if not (system.has_particles or system.observed):
            kind = experiment.system.kind
            yield f"system.kind = {kind!r}: only a 'series', or particles such as 'abp', can be imported"
        return
    if simulation.held_out >= simulation.replicas:
        yield f"simulation.held_out = {simulation.held_out}: should be below replicas = {simulation.replicas}"
    yield from of_simulating(experiment)


def of_simulating(experiment: Experiment) -> Iterator[str]:
    """Yield the reasons why the system cannot be simulated."""
    fastest = {"v0": max(experiment.sweep.v0)} if experiment.sweep.v0 else {}  # stretches the bonds the most
    parameters = experiment.system.model_copy(update=fastest)
    yield from parameters.conflicts(imported=False)
    if step := experiment.simulation.ageing_dt:
        for obstacle in ageing.obstacles(described(parameters, imported=False), experiment.simulation):
            yield f"simulation.ageing_dt = {step:g}: {obstacle}"
    if experiment.simulation.backend == "numba" and not experiment.physics.plain:
        yield (
            "simulation.backend = 'numba': steps only equal, overdamped particles without walls, torques or bonds;"
            " use 'jax'"
        )


def of_learning(data: Learned, model: Model, training: Training, prefix: str = "") -> Iterator[str]:
    """Yield the reasons why this model and training do not suit the data. `prefix` goes before each key."""
    system = data.system
    yield from _basis_conflicts(system, model, prefix)
    key, model = f"{prefix}model.{'refine' if model.refine else 'kind'}", model.network
    if system.family not in FAMILIES.get(model.kind, (system.family,)):
        other = "force_aware" if system.family in FAMILIES["force_aware"] else "mlp"
        yield f"{key} = {model.kind!r}: is for {' and '.join(FAMILIES[model.kind])} systems; try {other!r}"
    if system.observed:
        yield from _observed_training_conflicts(training, prefix)
        return
    if training.lambda2 and not system.complete:
        yield f"{prefix}training.lambda2 = {training.lambda2:g}: should be 0, as only the score in g is learned"
    if (training.lambda2 or training.loss == "stratonovich") and any(part.odd for part in system.learned_variables):
        yield f"{prefix}training: with velocities, use neither lambda2 nor the stratonovich loss"
    if training.resolution and system.complete:
        yield f"{prefix}training.resolution: blurring needs eps = 0 or system.orientation_only: true"
    elif training.resolution and system.drift_couples:
        yield f"{prefix}training.resolution: blurring would change the torques, which depend on the positions"
    if isinstance(system, Swimmers) and system.bond_stiffness:
        if training.always_patch:
            yield f"{prefix}training.always_patch = true: should be false, as a patch would cut the bonds at its rim"
        if model.soft_modes:
            yield f"{prefix}model.soft_modes = {model.soft_modes}: should be 0, as the soft modes ignore system.chains"
    if training.resample_every and data.imported:
        yield f"{prefix}training.resample_every = {training.resample_every}: should be 0 for imported data"
    if training.loss == "stratonovich" and data.frames < 2:
        yield "simulation.frames = 1: the stratonovich loss needs pairs of frames"
    shared = data.speeds > 1 and not training.per_case and not prefix
    if shared and ("transformer" in model.kind or (system.has_particles and not system.plain)):
        yield "training.per_case = false: should be true, as this model is not conditioned on v0"


def _basis_conflicts(system: System, model: Model, prefix: str) -> Iterator[str]:
    if model.kind == BASIS:
        if prefix or not system.observed:
            yield (
                f"{prefix}model.kind = 'basis': is the main model of imported data whose system.evidence is"
                " increments, recorded or velocities"
            )
        return
    for key, value in model.model_dump(include={"refine", "common_motion"}).items():
        yield f"{prefix}model.{key} = {value!r}: goes with model.kind = 'basis'"
    if system.family == "series" or (system.observed and not all(system.by_species("eps"))):
        needs = "a series needs" if system.family == "series" else "without system.eps, the data need"
        yield f"{prefix}model.kind = {model.kind!r}: {needs} 'basis'; a network can be named in model.refine"


def _observed_training_conflicts(training: Training, prefix: str) -> Iterator[str]:
    """An observed system has no formula for the drift, and its estimator chooses the loss."""
    for key in ("loss", "lambda2", "resolution", "resample_every", "balance_snapshots"):
        if (value := getattr(training, key)) != getattr(Training(), key):
            yield f"{prefix}training.{key} = {value!r}: does not go with this system.evidence; leave it out"


def _resolution_conflicts(experiment: Experiment) -> Iterator[str]:
    trained, evaluated, shown = experiment.training.resolution, experiment.evaluation.resolutions, experiment.shown
    if evaluated and not (trained and trained[0] <= evaluated[0] and evaluated[-1] <= trained[-1]):
        yield f"evaluation.resolutions = {list(evaluated)}: should lie within training.resolution = {list(trained)}"
    if trained and not evaluated:
        yield f"evaluation.resolutions = []: should list values within training.resolution = {list(trained)}"
    if not set(shown.resolutions) <= set(evaluated):
        yield f"shown.resolutions = {list(shown.resolutions)}: should be among those evaluated, {list(evaluated)}"
    if shown.transfer_resolution not in (None, *evaluated):
        yield f"shown.transfer_resolution = {shown.transfer_resolution}: should be one of {list(evaluated)}"
