"""Estimates of memory, disk and time, for refusing oversized requests and for asking schedulers.

The estimates are rough: they are within a small factor of a CPU's needs, and err on the generous side. The
coefficients are megabytes or seconds for each particle, step or cell.
"""

import contextlib
import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from eprflow.config.plan import Case, Fit, Plan
from eprflow.config.stages import BASIS, Evaluation, Export, Model
from eprflow.errors import EprflowError
from eprflow.storage.sources import Limit, require_within

PASSES = {"probe": 4, "fast": 35, "exact": 100}  # through a network, for one snapshot's divergence
CLIP_SIZE, CLIP_FRAMES = 2**15, (4, 48)  # particle-frames; and the fewest and the most frames
MOST_PLAYED = 2**16  # particles
REFIT_MEGABYTES, REFIT_SECONDS = 1000, 60  # the time is that for each resolution
BASIS_FEATURES, BASIS_SECONDS = 1000, 1e-4  # for a particle in a frame, at most


class Shape(NamedTuple):
    replicas: int
    frames: int
    particles: int


UNREAD = Shape(1, 1000, 100_000)  # stands in for imported data until they are read


class Cost(NamedTuple):
    megabytes: float
    work: float = 0.0  # in seconds, generously
    spare: float = 15.0  # minutes

    @property
    def minutes(self) -> float:
        """The time to ask a scheduler for."""
        return self.spare + self.work / 60


LIGHT = Cost(2000)


def _shape(case: Case) -> Shape:
    if case.simulation:
        return Shape(case.simulation.replicas, case.simulation.frames, case.system.n_particles)
    with contextlib.suppress(OSError, ValueError, KeyError):
        return Shape(*json.loads(Path(case.path("trajectory"), "x", "zarr.json").read_bytes())["shape"][:3])
    return UNREAD


def particles(case: Case) -> int:
    return _shape(case).particles


def simulation(case: Case) -> Cost:
    s, n = case.simulation, particles(case)
    if s is None:
        return Cost(3000, spare=60)
    pairs = n * n if s.backend == "jax" and case.physics.has_particles else n
    steps = s.replicas * (s.burn_in + s.frames * s.interval) / s.dt
    return Cost(1000 + 4e-4 * n + 4e-5 * pairs * max(2048 // n, 1), steps * pairs / 1e7)


def _per_particle(model: Model, n: int) -> tuple[float, float]:
    """Return, for one particle, the floats kept for a derivative and the operations in one pass through the model."""
    if not model.is_trained:
        return BASIS_FEATURES, BASIS_FEATURES**2 / 10
    model = model.network
    tokens = model.neighbours + 1 if model.kind == "local_transformer" else 1
    if "transformer" in model.kind:
        seen = tokens if tokens > 1 else n
        kept = tokens * model.layers * (16 * model.width + 3 * model.heads * seen)
        return kept, tokens * (model.layers + 2) * model.width * (12 * model.width + 4 * seen)
    if model.kind == "mlp":
        return 4 * model.layers * model.width, 2 * model.layers * model.width**2
    return model.layers * 100 * model.channels, model.layers * 600 * model.channels**2


def training(fit: Fit) -> Cost:
    t, case = fit.training, fit.cases[0]
    replicas, frames, _ = _shape(case)
    solving = BASIS_SECONDS * replicas * frames * particles(case) if fit.model.kind == BASIS else 0.0
    if not fit.model.is_trained:
        return Cost(2000 + 2e-3 * particles(case), solving)
    n, known = particles(case), _shape(case) is not UNREAD
    whole = case.system.trap_stiffness or (known and not t.may_patch(case.physics))
    batch = t.batch * (n if whole else min(n, t.patch))
    if not known:  # `training.batch` may be large because the particles are few, which is not known yet
        batch = max(min(n, t.patch), t.batch)
    kept, work = _per_particle(fit.model, n)
    seconds = t.seconds or t.steps * (
        0.005 + batch * work * (2 if fit.model.separate else 1) * (3 if t.lambda2 else 1) / 2e9
    )
    return Cost(2000 + 2 * t.buffer_mb + 8e-6 * batch * kept, solving + seconds)


def refit(case: Case, model: Model) -> Cost:
    """Return the cost of evaluating the transferred model and refitting it. A refit's sample has a fixed size."""
    scoring, solving = evaluation(case, model), REFIT_SECONDS * max(len(case.evaluation.resolutions), 1)
    return Cost(scoring.megabytes + REFIT_MEGABYTES, scoring.work + solving)


def probed_share(e: Evaluation) -> float:
    """Return the share of an evaluation's work that goes into the snapshots whose divergence is only probed."""
    probed = PASSES["probe"] * e.snapshots
    return probed / (probed + PASSES[e.divergence] * e.exact_snapshots)


def evaluation(case: Case, model: Model) -> Cost:
    e = case.evaluation
    return fields(case, model, probe=e.snapshots, **{e.divergence: e.exact_snapshots})


def fields(case: Case, model: Model, **counts: int) -> Cost:
    """Return the cost of evaluating snapshots at all resolutions. `counts` has their number for each divergence."""
    e, n = case.evaluation, particles(case)
    kept, work = _per_particle(model, n)
    most = PASSES["probe"] * n  # a few particles need no more colours than they are
    passes = max(len(e.resolutions), 1) * n * sum(min(PASSES[kind], most) * count for kind, count in counts.items())
    held = n if case.system.trap_stiffness else 0
    return Cost(2000 + 1e-3 * n + 2e-6 * max(e.chunk, held) * kept, passes * work / 2e10)


def clip_frames(n_particles: int, stated: int | None) -> int:
    """Return how many frames the page's viewer plays. Each costs time, and makes the page larger."""
    if stated or n_particles > MOST_PLAYED:
        return stated or 1
    return min(max(CLIP_SIZE // n_particles, CLIP_FRAMES[0]), CLIP_FRAMES[1])


def clip(case: Case, resolutions: tuple[float, ...], model: Model, stated: int | None) -> Cost:
    count = min(clip_frames(particles(case), stated), _shape(case).frames)
    only = case.evaluation.model_copy(update={"resolutions": resolutions})
    return fields(dataclasses.replace(case, evaluation=only), model, fast=count if count > 1 else 0)


def together(costs: Sequence[Cost]) -> Cost:
    """Return the cost of one job that does all these pieces of work in turn."""
    return costs[0]._replace(megabytes=max(cost.megabytes for cost in costs), work=sum(cost.work for cost in costs))


def export(case: Case, model: Model, options: Export) -> Cost:
    replicas, frames, _ = _shape(case)
    count = options.frames if isinstance(options.frames, int) else frames
    count = min(count, frames // options.stride + 1) * (replicas if options.replica == "all" else 1)
    return fields(case, model, **{options.divergence: count})


def analysis(case: Case, grid: int = 256) -> Cost:
    maps = 3e-4 * grid**2 * max(len(case.evaluation.resolutions), 1)
    frames = _shape(case).replicas * _shape(case).frames
    return Cost(1500 + 2e-3 * particles(case) + maps + 1e-4 * frames, frames * particles(case) / 2e5)


def disk_gb(case: Case, grid: int) -> float:
    e, s = case.evaluation, case.simulation
    frames = s.replicas * s.frames if s else 0
    evaluated = min(e.snapshots + e.exact_snapshots, 2 * frames) * max(len(e.resolutions), 1)
    evaluated *= 2 if case.is_refitted else 1
    return (case.system.n_particles * len(case.physics.variables) * (8 * frames + 40 * evaluated) + 60 * grid**2) / 1e9


def require_within_limits(plan: Plan) -> None:
    """Refuse a plan that would need more memory or disk than `limits` allows, before any job starts."""
    limits, experiments = plan.settings.limits, plan.settings.experiments
    needs = {f"training {fit.name}": training(fit) for fit in plan.fitted("main", "attention")}
    disk = {}
    for case in plan.cases_of():
        e, label = experiments[case.experiment], f"{case.experiment}/{case.name}"
        needs[f"simulating {label}"] = simulation(case)
        needs[f"evaluating {label}"] = evaluation(case, e.model)
        needs[f"mapping {label}"] = analysis(case, e.maps.grid)
        if e.family == "ring":
            needs[f"the grid solution of {label}"] = Cost(3e-3 * e.ground_truth.x_cells * e.ground_truth.g_cells)
        disk[label] = disk_gb(case, e.maps.grid)
        if e.data:
            require_within(e.data.path, Limit(limits.import_gb, "limits.import_gb"))
    job, cost = max(needs.items(), key=lambda item: item[1].megabytes)
    if cost.megabytes > 1000 * limits.memory_gb:
        raise EprflowError(
            f"{job} needs an estimated {cost.megabytes / 1000:.3g} GB of memory, past limits.memory_gb ="
            f" {limits.memory_gb:g}. Ask for less, or raise the limit"
        )
    if sum(disk.values()) > limits.disk_gb:
        largest = max(disk, key=disk.__getitem__)
        raise EprflowError(
            f"the results need an estimated {sum(disk.values()):.3g} GB of disk ({disk[largest]:.3g} GB for"
            f" {largest}), past limits.disk_gb = {limits.disk_gb:g}. Ask for fewer frames, or raise the limit"
        )
