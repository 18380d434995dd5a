"""The whole config. docs/configuration.md explains every key."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from eprflow.config.data import Data
from eprflow.config.stages import (
    Checks,
    Divergence,
    Evaluation,
    Export,
    Flow,
    GroundTruth,
    Maps,
    Model,
    Movie,
    Schedule,
    Simulation,
    Style,
    Training,
    Viewer,
)
from eprflow.config.system import SystemSettings, described
from eprflow.physics.parameters import Parameters
from eprflow.physics.systems.aoup import CrystalParameters, OrnsteinUhlenbeckParameters
from eprflow.physics.systems.base import System
from eprflow.schema import Count, Listed, Name, Natural, NonNegative, Ordered, Packing, Positive, Section, later


class Sweep(Section):
    v0: Annotated[tuple[NonNegative, ...], Listed, Ordered] = ()
    featured: NonNegative | None = None


class Transfer(Section):
    n_particles: Annotated[tuple[Count, ...], Listed, Ordered] = ()
    phi: Annotated[tuple[Packing, ...], Listed, Ordered] = ()
    phi_at: Annotated[tuple[Count, ...], Listed, Ordered] = ()
    simulation: Schedule = Schedule()
    snapshots: Count = 16
    exact_snapshots: Count = 1
    divergence: Divergence | None = later(None)
    refit_replicas: Natural = later(0)
    retrain_phi: Annotated[tuple[Packing, ...], Listed, Ordered] = ()
    retrain_frames: Count = 100
    crystal: CrystalParameters | None = None
    crystal_replicas: Count = 48


class Baseline(Section):
    model: Model
    training: Training = Training()


class Shown(Section):
    resolutions: Annotated[tuple[Positive, ...], Listed, Ordered] = ()
    transfer_resolution: Positive | None = None
    flow_at: Count = 16384


class Experiment(Section):
    enabled: bool = True
    system: SystemSettings
    sweep: Sweep = Sweep()
    data: Data | None = None
    simulation: Simulation = Simulation()
    transfer: Transfer = Transfer()
    model: Model = Model()
    training: Training = Training()
    baseline: Baseline | None = None
    evaluation: Evaluation = Evaluation()
    maps: Maps = Maps()
    ground_truth: GroundTruth = GroundTruth()
    flow: Flow = Flow()
    movie: Movie = Movie()
    shown: Shown = Shown()
    viewer: Viewer = Viewer()
    export: Export = Export()

    @property
    def physics(self) -> System:
        return described(self.system, imported=self.data is not None)

    @property
    def crystal(self) -> Parameters | None:
        """The experiment's particles on the lattice `transfer.crystal`, if that crystal has an exact solution."""
        system, lattice = self.system, self.transfer.crystal
        transfers = self.family == "periodic" and self.model.kind != "mlp" and not (self.data or self.sweep.v0)
        if not (lattice and transfers and isinstance(system, OrnsteinUhlenbeckParameters)):
            return None
        on_lattice = system.on(lattice)
        return None if any(on_lattice.conflicts(False)) else on_lattice

    @property
    def family(self) -> str:
        """The name of the set of figures that suits the experiment."""
        return self.physics.family


class Comparison(Section):
    seconds: Positive = 30.0
    seeds: Count = 3
    snapshots_share: Annotated[Positive, Field(le=1)] = 0.25


class Limits(Section):
    memory_gb: Positive = 16.0
    disk_gb: Positive = 50.0
    import_gb: Positive = 20.0


class Settings(Section):
    preset: Name | None = None
    seed: Natural = 0
    experiments: dict[Name, Experiment]
    checks: Checks = Checks()
    figures: Style = Style()
    comparison: Comparison = Comparison()
    limits: Limits = Limits()
    checkpoint_seconds: NonNegative = 60.0
    training_gpus: Count = 1
    optimise_code: bool = later(True)

    @property
    def active(self) -> dict[str, Experiment]:
        return {name: e for name, e in sorted(self.experiments.items()) if e.enabled}

    @model_validator(mode="after")
    def _something_to_do(self) -> Self:
        if not self.active:
            raise ValueError("no experiment is enabled")
        return self
