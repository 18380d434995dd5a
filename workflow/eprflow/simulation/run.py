"""Simulating replicas into a store, with bounded memory and checkpoints."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from eprflow.config import ageing
from eprflow.config.stages import Simulation
from eprflow.errors import EprflowError
from eprflow.physics.state import State, joined
from eprflow.physics.systems.base import System
from eprflow.progress import NOTICE, Progress, log
from eprflow.simulation.integrators import INTEGRATORS
from eprflow.storage.atomic import fingerprint
from eprflow.storage.stores import StoreWriter, per_chunk
from eprflow.storage.trajectories import frame_arrays, put_bonds, put_particles
from eprflow.storage.workspace import Workspace

SEGMENT = 20_000_000  # particle-steps between two chances to save a checkpoint
# The JAX stepper takes as many replicas together as fit into a chunk of the store, at this size for each particle.
BYTES_PER_PARTICLE = 512


class Stepper(Protocol):
    """Advances states on (replica, ...) from step `first` to step `last`, in a format that `encode` chooses.

    The noise depends only on a replica's key and the step's number, so an interrupted run resumes exactly.
    """

    def encode(self, state: State) -> State: ...
    def decode(self, state: State) -> State: ...
    def advance(self, state: State, keys: np.ndarray, first: int, last: int) -> State: ...


class Steppers(NamedTuple):
    ordinary: Stepper
    long: Stepper | None
    is_long_stated: bool  # by the user, and not chosen by `auto`


def make_stepper(system: System, settings: Simulation, threads: int = 1) -> Stepper:
    if settings.dt > system.longest_step:
        limit = f"well below {system.longest_step:.2g}"
        raise EprflowError(f"the time step is unstable: lower simulation.dt from {settings.dt:g} to {limit}")
    # Each backend is imported only when used, since both are slow to load.
    if settings.backend == "numba":
        from eprflow.simulation.compiled import CompiledStepper

        return CompiledStepper(system, settings.dt, INTEGRATORS[settings.integrator], threads)
    from eprflow.simulation.batched import BatchedStepper

    return BatchedStepper(system, settings.dt, INTEGRATORS[settings.integrator])


def make_long_stepper(system: System, settings: Simulation, threads: int = 1) -> Stepper | None:
    """Return the stepper for `settings.ageing_dt`, or None if the run takes only ordinary steps."""
    if obstacle := next(ageing.obstacles(system, settings), None):
        raise EprflowError(f"simulation.ageing_dt = {settings.ageing_dt:g}: {obstacle}")
    if (stride := ageing.stride(system, settings)) == 1:
        return None
    from eprflow.simulation.compiled import LongStepper

    return LongStepper(system, settings.dt, stride, threads)


def _through(leg: ageing.Leg, step: int, state: State, keys: np.ndarray, steppers: Steppers) -> State:
    """Advance from `step` to the end of a leg. If long steps that eprflow chose prove unstable, take ordinary ones."""
    if steppers.long and leg.is_long:
        try:
            return steppers.long.advance(state.map(np.copy), keys, step, leg.end)
        except EprflowError:
            if steppers.is_long_stated:
                raise
            log.log(NOTICE, "Long steps were unstable in a part of a run, so that part took ordinary steps.")
    return steppers.ordinary.advance(state, keys, step, leg.end)


def start(system: System, seed: int, replicas: range) -> tuple[State, np.ndarray]:
    """Return the initial states and the keys of the noise. They depend only on the seed and the replica's number."""
    generators = [np.random.default_rng([seed, replica]) for replica in replicas]
    keys = np.stack([rng.integers(2**32, size=2, dtype=np.uint32) for rng in generators])
    return joined([system.initial_state(rng) for rng in generators], np.stack), keys


def continued(system: System, settings: Simulation, first: State, seed: int, frames: int, interval: float) -> State:
    """Return a short trajectory in memory, on (replica, frame, ...), whose first frame is `first`."""
    stepper, stride = make_stepper(system, settings), max(round(interval / settings.dt), 1)
    keys = np.random.default_rng(seed).integers(2**32, size=(len(first.x), 2), dtype=np.uint32)
    state = stepper.encode(first)
    path = [stepper.decode(state)]
    for frame in range(frames - 1):
        state = stepper.advance(state, keys, frame * stride, (frame + 1) * stride)
        path.append(stepper.decode(state))
    return joined(path, np.stack, axis=1)


def with_drift_digest(attributes: Mapping[str, Any], drift_files: Iterable[str | Path]) -> dict[str, Any]:
    """Add a digest of a custom system's drift file, so that a run cannot resume after that file was edited."""
    named = dict(attributes)
    for file in drift_files:
        named["drift_digest"] = fingerprint(Path(file).read_bytes().hex())
    return named


def run_key(attributes: Mapping[str, Any], settings: Simulation) -> str:
    """Return the fingerprint of a trajectory and its checkpoints. It must stay the same in all releases."""
    return fingerprint(dict(attributes), settings.model_dump())


def simulate(
    system: System,
    attributes: Mapping[str, Any],
    settings: Simulation,
    path: str | Path,
    threads: int = 1,
    checkpoint_seconds: float = 60.0,
) -> None:
    """Integrate a system's Langevin equation, and write the frames of all replicas to a store.

    Parameters
    ----------
    system
        The system to simulate.
    attributes
        The attributes that describe `system` in the store. They must include the `seed`.
    settings
        The time steps, the replicas and the times of the frames, in the system's unit of time.
    path
        The Zarr store to write. If the same run was interrupted there, it resumes.
    threads
        The number of threads for the Numba stepper. The result does not depend on it.
    checkpoint_seconds
        The wall time between two checkpoints.
    """
    key = run_key(attributes, settings)
    workspace = Workspace(path, key, checkpoint_seconds)
    details = {"dt": settings.dt, "integrator": settings.integrator, "resolution": 0.0, "fingerprint": key}
    stepper = make_stepper(system, settings, threads)
    steppers = Steppers(stepper, make_long_stepper(system, settings, threads), settings.ageing_dt != "auto")
    if (stride := ageing.stride(system, settings)) > 1:
        details["ageing_dt"] = stride * settings.dt
    writer = StoreWriter(workspace, {**attributes, **details})

    fitting = per_chunk(BYTES_PER_PARTICLE * system.n_particles, settings.replicas)
    together = 1 if settings.backend == "numba" else fitting
    example = system.initial_state(np.random.default_rng(0))
    arrays = frame_arrays(writer, settings.replicas, settings.frames, example, together)
    stops = round(settings.burn_in / settings.dt) + round(settings.interval / settings.dt) * np.arange(settings.frames)
    segment = max(SEGMENT // (together * system.n_particles), 1)
    saved = workspace.restored
    resume = int(saved["replica"]) if saved else 0
    length = stops[-1] + 1
    done = resume * length + (together * int(saved["step"]) if saved else 0)
    progress = Progress(f"simulate {Path(path).parent}", settings.replicas * length, done)

    for first in range(resume, settings.replicas, together):
        group = range(first, min(first + together, settings.replicas))
        state, keys = start(system, attributes["seed"], group)
        state, step, frame = stepper.encode(state), 0, 0
        if saved and first == resume:
            state = State(**{name: saved[name] for name in state.names})
            step, frame = int(saved["step"]), int(saved["frame"])
        pending: list[State] = []
        while frame < settings.frames:
            previous = int(stops[frame - 1]) if frame else 0
            leg = ageing.next_leg(step, previous, int(stops[frame]), stride, segment)
            state, step = _through(leg, step, state, keys, steppers), leg.end
            if step == stops[frame]:
                pending.append(stepper.decode(state))
                frame += 1
            due = workspace.due
            if pending and (due or frame == settings.frames or frame % arrays["x"].chunks[1] == 0):
                for name, array in arrays.items():
                    frames = np.stack([snapshot[name] for snapshot in pending], axis=1)
                    array[group.start : group.stop, frame - len(pending) : frame] = frames
                pending = []
            if due:
                workspace.save(step, replica=first, frame=frame, **dict(state.items()))
            progress.update(first * length + len(group) * step)
    writer.put("time", ["frame"], stops * settings.dt, coordinate=True)
    put_particles(writer, None if system.alike else system.particles)
    put_bonds(writer, system.bonds)
    writer.finish()
