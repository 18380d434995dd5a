"""The settings of each stage. docs/configuration.md explains every key."""

import difflib
import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    field_validator,
    model_validator,
)

from eprflow.physics.systems.base import System
from eprflow.schema import (
    Count,
    Listed,
    Natural,
    NonNegative,
    Number,
    Ordered,
    Positive,
    Real,
    Section,
    Share,
    later,
    one_of,
)

Divergence = Literal["fast", "exact"]
BASIS = "basis"  # the kind of model that is solved for, and not trained


def _step_or_auto(value: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    """Give a wrong value a single message, and not one for each allowed type."""
    try:
        return validate(value)
    except ValidationError:
        raise ValueError("should be a positive number or 'auto'") from None


class Schedule(Section):
    replicas: Count = 4
    burn_in: NonNegative = 100.0
    frames: Count = 100
    interval: Positive = 1.0
    ageing_dt: Annotated[Positive | Literal["auto"] | None, WrapValidator(_step_or_auto)] = later(None)


class Simulation(Schedule):
    dt: Positive = 0.01
    integrator: Literal["euler-maruyama", "leimkuhler-matthews"] = "leimkuhler-matthews"
    backend: Literal["auto", "numba", "jax"] = "auto"
    held_out: Count = 1

    @model_validator(mode="after")
    def _whole_steps(self) -> Self:
        steps = self.interval / self.dt
        if not (1e15 > steps > 0.5 and math.isclose(steps, round(steps), rel_tol=1e-6)):
            raise ValueError(f"interval = {self.interval:g} should be a whole multiple of dt = {self.dt:g}")
        return self


class Split(Section):
    """What is held out: a number of `replicas`, or else a `share` of the replicas or of the only one's frames."""

    replicas: Natural = 0
    share: Share = 0.25
    gap: Share = 0.05
    is_cross_fitted: bool = later(False)  # each frame is then held out in turn, so all frames may be shown


class Model(Section):
    kind: Annotated[str, one_of("models.networks", BASIS)] = "force_aware"
    refine: Annotated[str, one_of("models.networks")] | None = later(None)
    common_motion: Literal["auto", "include", "subtract"] = later("auto")
    width: Count = 32
    layers: Count = 3
    channels: Count = 16
    cutoff: Annotated[float, Field(ge=1), Number] = 3.0
    heads: Count = 4
    embedding_layers: Count = 2
    neighbours: Count = 64
    odd: bool = False
    separate: bool = False
    soft_modes: Annotated[Natural, Field(le=128)] = later(0)

    @property
    def is_trained(self) -> bool:
        """Whether the model is a network, or is a basis that a network refines."""
        return self.kind != BASIS or self.refine is not None

    @property
    def network(self) -> "Model":
        """The settings of the network that is trained."""
        return self.model_copy(update={"kind": self.refine, "refine": None}) if self.refine else self

    @model_validator(mode="after")
    def _heads_divide(self) -> Self:
        if "transformer" in self.network.kind and (self.width % self.heads or self.width % 2):
            raise ValueError(f"width = {self.width} should be even and a multiple of heads = {self.heads}")
        return self


class Training(Section):
    loss: Literal["score_matching", "denoising", "stratonovich"] = "score_matching"
    lambda1: NonNegative = 1.0
    lambda2: NonNegative = 0.0
    noise: Positive = 0.01
    resolution: Annotated[tuple[Positive, ...], Listed, Ordered, Field(max_length=2)] = ()
    per_case: bool = False
    optimizer: Literal["adam", "radam", "soap"] = "soap"
    learning_rate: Positive = 0.003
    steps: Count = 2000
    seconds: Positive | None = None
    warmup: Share = 0.05
    clip: Positive = 1.0
    averaging: Share = 0.99
    batch: Count = 8
    patch: Count = 1024
    resample_every: Natural = 0
    resample_steps: Count = 250
    buffer_mb: Positive = 256.0
    smoothing: NonNegative = later(0.0)
    balance_snapshots: Natural = later(0)
    validation: Annotated[float, Field(ge=0, le=0.5), Number] = later(0.0)
    start_from: Annotated[str, Field(min_length=1)] | None = later(None)
    always_patch: bool = later(False)

    @model_validator(mode="after")
    def _some_loss(self) -> Self:
        if self.lambda1 == self.lambda2 == 0:
            raise ValueError("lambda1 and lambda2 should not both be 0")
        if self.always_patch and self.lambda2:
            raise ValueError("lambda2 weighs a residual that needs whole frames: always_patch should be false")
        if self.loss == "stratonovich" and (self.lambda2 or self.resample_every or self.resolution):
            raise ValueError("the stratonovich loss takes stored frames as they are: it needs lambda2 = 0,"
                             " resample_every = 0 and no resolution")  # fmt: skip
        return self

    def may_patch(self, system: System) -> bool:
        """Return whether training may use patches of a frame in place of whole frames.

        Choosing particles by position biases the score in x at a patch's rim, and biases no other variable. Observed
        systems accept that bias, because they come in any size and their bound is measured on whole frames.
        """
        return self.always_patch or system.observed or "x" not in system.learned


class Evaluation(Section):
    snapshots: Count = 1000
    exact_snapshots: Count = 4
    resolutions: Annotated[tuple[Positive, ...], Listed, Ordered] = ()
    chunk: Count = 3072
    divergence: Divergence = later("exact")


class Maps(Section):
    grid: Annotated[int, Field(ge=2), Number] = 256
    rotations: Count = 1
    along: Literal["x", "y", "z"] = later("z")
    thickness: Positive | None = later(None)
    position: Real | None = later(None)

    @property
    def view(self) -> dict[str, Any]:
        """The keys that choose a projection or a slice of 3D data, where they differ from their defaults."""
        return self.model_dump(include={"along", "thickness", "position"})

    @model_validator(mode="after")
    def _whole_slice(self) -> Self:
        if self.position is not None and self.thickness is None:
            raise ValueError("`position` places a slice, so state the slice's `thickness` too")
        return self


class GroundTruth(Section):
    x_cells: Annotated[int, Field(ge=8, multiple_of=2), Number] = 800
    g_cells: Annotated[int, Field(ge=8, multiple_of=2), Number] = 320


class Flow(Section):
    paths: Count = 32
    frames: Annotated[int, Field(ge=2), Number] = 200
    interval: Positive = 0.5


class Movie(Section):
    frames: Count = 100
    interval: Positive = 20.0


class Viewer(Section):
    frames: Count | None = None


def _whole_or_all(value: Any) -> Any:
    """Parse the value here, so that a wrong one gets a single message and not one for each allowed type."""
    if value is None or value == "all":
        return value
    if not re.fullmatch(r"-?\d+", str(value)):
        raise ValueError("should be a whole number or 'all'")
    return int(value)


WholeOrAll = Annotated[int | Literal["all"], BeforeValidator(_whole_or_all)]


class Export(Section):
    frames: Annotated[int | Literal["all"] | None, BeforeValidator(_whole_or_all)] = None
    first: Annotated[int, Number] = 0
    stride: Count = 1
    replica: WholeOrAll = -1
    divergence: Divergence = "fast"

    @model_validator(mode="after")
    def _some_frames(self) -> Self:
        if isinstance(self.frames, int) and self.frames < 1:
            raise ValueError(f"frames = {self.frames} should be 1 or more, or 'all'")
        if self.frames is None and self.model_dump(exclude_defaults=True):
            raise ValueError("`first`, `stride`, `replica` and `divergence` apply to `frames`, so state that too")
        return self


class Checks(Section):
    drift: NonNegative = 0.05
    independent_samples: NonNegative = 10.0
    explained_share: Annotated[float, Field(le=1), Number] = 0.8
    stein: NonNegative = 0.1
    balance: NonNegative = 0.1
    shell_balance: NonNegative = 0.33  # has no effect, but released configs may state it
    premise: NonNegative = 0.1
    lags: NonNegative = 0.1
    equilibrium_epr: NonNegative = 0.005
    unfamiliar_share: Annotated[float, Field(ge=0, le=1), Number] = 0.1


class Style(Section):
    sequential: str = "viridis"
    diverging: str = "RdBu_r"
    dpi: Annotated[int, Field(ge=30, le=600), Number] = 200

    @field_validator("sequential", "diverging")
    @classmethod
    def _known_colour_map(cls, name: str) -> str:
        if name not in ("viridis", "RdBu_r"):  # the defaults spare a slow import
            from matplotlib import colormaps

            if name not in colormaps:
                near = difflib.get_close_matches(name, list(colormaps), n=3, cutoff=0)
                raise ValueError(f"should be a Matplotlib colour map, such as {', '.join(map(repr, near))}")
        return name
