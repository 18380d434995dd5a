"""The cases to simulate and the models to train, as the settings imply them."""

import dataclasses
import hashlib
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from eprflow.config.settings import Experiment, Settings
from eprflow.config.stages import BASIS, Evaluation, Model, Simulation, Split, Training
from eprflow.config.system import described
from eprflow.errors import EprflowError
from eprflow.physics.parameters import Parameters
from eprflow.physics.systems.base import System

EVALUATED = ("train", "transfer", "crystal")
PER_THREAD = 16384  # particles
MODELS = "results/models"
ADAPTING = 0.1  # the share of the steps that a model gets when it starts from the transferred one
CRYSTAL_STEPS = 5000  # of the real dynamics from a harmonic sample: three relaxation times of the softest mode


def derive_seed(*labels: Any) -> int:
    """Return a seed that depends only on these labels, so that adding or reordering other jobs does not change it."""
    return int.from_bytes(hashlib.sha256(repr(labels).encode()).digest()[:4]) >> 1


@dataclasses.dataclass(frozen=True)
class Case:
    """One trajectory, and how it is made and evaluated.

    Its role is `train` if the main model learns from it, and `transfer` or `crystal` if that model is only applied to
    it. The role `retrain` marks a case that trains a fresh model, for comparison with the transferred one.
    """

    experiment: str
    name: str
    role: str
    system: Parameters
    simulation: Simulation | None  # None for imported data
    split: Split
    evaluation: Evaluation
    model: str
    seed: int
    is_refitted: bool = False  # its fields then come from a copy of the model, refitted to its training frames

    @property
    def folder(self) -> str:
        return f"results/{self.experiment}/{self.name}"

    def path(self, store: str) -> str:
        return f"{self.folder}/{store}.zarr"

    @property
    def refitted_model(self) -> str:
        return f"{MODELS}/{self.experiment}.refitted.{self.name}"

    def transferred(self, store: str) -> str:
        """Return the path of a store of the model as it was trained, without a refit."""
        return self.path(f"transferred/{store}" if self.is_refitted else store)

    def threads(self, spare: int) -> int:
        """Return how many of the `spare` cores the simulation should use. Only large systems gain from several."""
        compiled = self.simulation is not None and self.simulation.backend == "numba"
        return max(min(self.system.n_particles // PER_THREAD, spare), 1) if compiled else 1

    @property
    def physics(self) -> System:
        return described(self.system, imported=self.simulation is None)

    @property
    def attributes(self) -> dict[str, Any]:
        labels = {"experiment": self.experiment, "case": self.name, "seed": self.seed}
        return self.system.attributes(imported=self.simulation is None) | labels


@dataclasses.dataclass(frozen=True)
class Fit:
    """One model to train. Its role is `main`, `attention`, `retrain`, `adapt` or `comparison`."""

    name: str
    role: str
    cases: tuple[Case, ...]
    model: Model
    training: Training
    seed: int

    @property
    def path(self) -> str:
        return f"{MODELS}/{self.name}"


class Plan:
    """The cases and the models of all enabled experiments."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.cases = {
            (name, case.name): case for name, e in settings.active.items() for case in _cases(name, e, settings.seed)
        }
        self.fits: dict[str, Fit] = {}
        for name in settings.active:
            for fit in self._fits(name):
                if self.fits.setdefault(fit.name, fit) is not fit:
                    raise EprflowError(f"experiments.{name}: two models would be named {fit.name!r}; rename one")
        for fit in self.fits.values():
            self._require_a_start(fit)

    def planned_start(self, fit: Fit) -> Fit | None:
        """Return the model that `training.start_from` names, by its name or its folder, if this run makes it."""
        name = os.path.normpath(fit.training.start_from or "")
        return self.fits.get(name.removeprefix(f"{MODELS}/"))

    def user_start(self, fit: Fit) -> list[str]:
        """List the folder that `training.start_from` names, if that is a model of the user's and not of this run."""
        return [fit.training.start_from] if fit.training.start_from and not self.planned_start(fit) else []

    def _require_a_start(self, fit: Fit) -> None:
        key = f"experiments.{fit.cases[0].experiment}.training.start_from = {fit.training.start_from!r}"
        if any(not Path(folder, "model.json").is_file() for folder in self.user_start(fit)):
            raise EprflowError(f"{key}: is neither a model's folder nor one of {', '.join(self.fits)}")
        earlier = self.planned_start(fit)
        for _ in self.fits:
            if earlier is fit:
                raise EprflowError(f"{key}: a model cannot start from itself; copy its folder, and name the copy")
            earlier = earlier and self.planned_start(earlier)

    def cases_of(self, experiment: str | None = None, roles: tuple[str, ...] = EVALUATED) -> list[Case]:
        return [c for c in self.cases.values() if experiment in (None, c.experiment) and c.role in roles]

    def fitted(self, *roles: str) -> list[Fit]:
        return [fit for fit in self.fits.values() if fit.role in roles]

    def featured(self, experiment: str) -> Case:
        """Return the case that represents an experiment: the one nearest `sweep.featured`, or else the last."""
        cases, v0 = self.cases_of(experiment, ("train",)), self.settings.experiments[experiment].sweep.featured
        return cases[-1] if v0 is None else min(cases, key=lambda case: abs(case.system.v0 - v0))

    def model_of(self, case: Case) -> str:
        """Return the folder of the model that gives a case's fields."""
        return case.refitted_model if case.is_refitted else self.fits[case.model].path

    def attending(self, case: Case) -> Fit | None:
        """Return the transformer that is trained on this case, if there is one."""
        fits = (fit for fit in self.fitted("main", "attention") if case in fit.cases)
        return next((fit for fit in fits if fit.model.kind == "particle_transformer"), None)

    def shown_resolution(self, experiment: str) -> float:
        e = self.settings.experiments[experiment]
        return e.shown.transfer_resolution or (e.evaluation.resolutions or (0.0,))[-1]

    def viewed(self, experiment: str | None = None) -> list[Case]:
        """Return the cases that the page's viewer offers, with the featured ones first."""
        cases = [case for case in self.cases_of(experiment) if case.physics.has_particles]
        return sorted(cases, key=lambda case: case != self.featured(case.experiment))

    def played_resolutions(self, case: Case) -> tuple[float, ...]:
        """Return the resolutions at which the viewer plays a case. Playing them all would make the page too large."""
        resolutions = case.evaluation.resolutions
        return resolutions if case.role == "train" or not resolutions else (self.shown_resolution(case.experiment),)

    @property
    def references(self) -> dict[str, str]:
        """For each transfer case at the training φ, the case of the training size and the same age."""
        pairs: dict[str, str] = {}
        for name, e in self.settings.active.items():
            sizes = {
                c.system.n_particles: c.name for c in self.cases_of(name, ("transfer",)) if c.system.phi == e.system.phi
            }
            reference = sizes.pop(e.system.n_particles, "")
            pairs |= {f"{name}/{label}": reference for label in sizes.values()}
        return pairs

    @property
    def force(self) -> dict[str, Any] | None:
        """The first pair force in use, as a store's attributes."""
        known = (
            case.attributes
            for case in self.cases_of()
            if (force := case.physics.pair_force) and force.k and force.repels
        )
        return next(({key: a[key] for key in ("system", "force", "k", "radius")} for a in known), None)

    def _fits(self, name: str) -> Iterator[Fit]:
        e, training_cases, featured = (
            self.settings.experiments[name],
            self.cases_of(name, ("train",)),
            (self.featured(name),),
        )

        def fit(label: str, role: str, cases: Any, model: Model, training: Training) -> Fit:
            return Fit(label, role, tuple(cases), model, training, derive_seed(self.settings.seed, "model", label))

        for label in dict.fromkeys(case.model for case in training_cases):
            yield fit(label, "main", [case for case in training_cases if case.model == label], e.model, e.training)
        for case in self.cases_of(name, ("retrain",)):
            yield fit(case.model, "retrain", [case], e.model, e.training.model_copy(update={"start_from": None}))
            brief = {"start_from": featured[0].model, "steps": math.ceil(ADAPTING * e.training.steps)}
            brief |= {"seconds": e.training.seconds and ADAPTING * e.training.seconds}
            yield fit(f"{case.model}_adapted", "adapt", [case], e.model, e.training.model_copy(update=brief))
        if e.baseline is None:
            return
        if e.family == "trap" and e.baseline.model.kind == "particle_transformer" != e.model.kind:
            yield fit(f"{name}_transformer", "attention", featured, e.baseline.model, e.baseline.training)
        # Both compared models get the same single case, the baseline's resolutions and the same time.
        equal: dict[str, Any] = {
            "seconds": self.settings.comparison.seconds,
            "resolution": e.baseline.training.resolution,
        }
        equal |= {"start_from": None, "balance_snapshots": 0}
        for seed in range(self.settings.comparison.seeds):
            for side, entry in (("model", e), ("baseline", e.baseline)):
                training = entry.training.model_copy(update=equal)
                yield fit(f"{name}_{side}_seed{seed}", "comparison", featured, entry.model, training)


def _label(system: Parameters, experiment: Experiment) -> str:
    if experiment.data:
        return "imported"
    if system.phi:
        return f"N{system.n_particles}_phi{system.phi:.12g}" + (f"_v0_{system.v0:.12g}" if experiment.sweep.v0 else "")
    return system.label


def _cases(name: str, e: Experiment, seed: int) -> Iterator[Case]:
    backend = e.simulation.backend
    if backend == "auto":
        backend = "numba" if e.family in ("trap", "periodic") else "jax"
    # The number of held-out replicas is fixed here, so that changing it does not rerun the simulation.
    simulation = e.simulation.model_copy(update={"backend": backend, "held_out": 1})

    def case(label: str, role: str, system: Parameters, model: str, **changes: Any) -> Case:
        split = Split(replicas=e.simulation.held_out)
        if e.data:
            split = Split(share=e.data.held_out, gap=e.data.gap, is_cross_fitted=e.model.kind == BASIS)
        usual: Any = {"simulation": None if e.data else simulation, "split": split, "evaluation": e.evaluation}
        usual["is_refitted"] = role in ("transfer", "crystal") and e.transfer.refit_replicas > 0
        return Case(name, label, role, system, model=model, seed=derive_seed(seed, name, label), **usual | changes)

    for v0 in e.sweep.v0 or [e.system.v0]:
        system = e.system.model_copy(update={"v0": v0})
        label = _label(system, e)
        yield case(label, "train", system, f"{name}_{label}" if e.training.per_case else name)

    t, trained_at = e.transfer, (e.system.n_particles, e.system.phi)
    model = f"{name}_{_label(e.system, e)}" if e.training.per_case else name
    young = simulation.model_copy(update=t.simulation.model_dump())
    fewer = t.model_dump(include={"snapshots", "exact_snapshots", "divergence"}, exclude_none=True)
    evaluation = e.evaluation.model_copy(update=fewer)
    if e.crystal and e.crystal.label != _label(e.system, e):
        replicas = t.crystal_replicas * (2 if t.refit_replicas else 1)  # a refit gets as many as are held out
        settle = {"replicas": replicas, "burn_in": CRYSTAL_STEPS * simulation.dt, "frames": 1, "ageing_dt": None}
        yield case(
            e.crystal.label,
            "crystal",
            e.crystal,
            model,
            simulation=simulation.model_copy(update=settle),
            split=Split(replicas=t.crystal_replicas),
            evaluation=evaluation.model_copy(update={"snapshots": t.crystal_replicas}),
        )
    sizes = t.phi_at or (e.system.n_particles,)
    grid = {(n, e.system.phi) for n in t.n_particles} | {(n, phi) for n in sizes for phi in t.phi}
    # Larger systems are compared with one of the training size and of their own age.
    for n, phi in sorted(grid | {(n, e.system.phi) for n, _ in grid} | {trained_at} if grid else ()):
        system = e.system.model_copy(update={"n_particles": n, "phi": phi})
        label = _label(system, e) + ("_transfer" if (n, phi) == trained_at else "")
        split = Split(replicas=young.replicas)
        runs = young.model_copy(update={"replicas": young.replicas + t.refit_replicas})
        yield case(label, "transfer", system, model, simulation=runs, split=split, evaluation=evaluation)
        if phi in t.retrain_phi and n == sizes[0]:
            # The same ages as the transfer case, sampled more densely, in replicas of its own.
            span = young.interval * young.frames
            interval = max(round(span / t.retrain_frames / young.dt), 1) * young.dt
            update = {"frames": t.retrain_frames, "interval": interval, "replicas": young.replicas + 1}
            fresh = young.model_copy(update=update)
            yield case(
                f"{label}_retrain", "retrain", system, f"{name}_{label}", simulation=fresh, split=Split(replicas=1)
            )
