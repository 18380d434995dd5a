"""eprflow's side of the benchmark: worker.py TASK FOLDER N THREADS IMPLEMENTATION. Each task is a process."""

import sys
from pathlib import Path

from eprflow import runtime

TASK, FOLDER, N, THREADS, IMPLEMENTATION = sys.argv[1], Path(sys.argv[2]), *map(int, sys.argv[3:5]), sys.argv[5]
runtime.configure(THREADS)  # before anything starts a thread pool


def main():
    import numpy as np
    from measuring import AGEING_DT, DT, DUMP, DUMPED_FRAMES, PATCH, configuration, report, throughput, write_dump

    from eprflow.config import loading
    from eprflow.config.stages import Evaluation, Maps, Simulation, Split
    from eprflow.physics.state import State
    from eprflow.physics.systems import system_from
    from eprflow.simulation import run
    from eprflow.storage.stores import open_store
    from eprflow.storage.trajectories import everything

    root = Path(__file__).parents[2]
    preset = {"preset": "paper"} if IMPLEMENTATION == "paper-transformer" else {}
    mips = loading.load([root / "config.yaml"], preset, root / "workflow/presets").experiments["mips"]
    mips = mips.model_copy(update={"training": mips.training.model_copy(update={"patch": PATCH})})
    attributes = mips.system.attributes() | {"seed": 0}
    stepping = Simulation(dt=DT, backend="numba", replicas=2, burn_in=30000, frames=4, interval=100)

    def stepping_rate(stepper, encoded, particle_steps, stride=1):
        steps, keys = stride * max(particle_steps // N, 100), np.ones((1, 2), np.uint32)
        clock = iter(range(0, 10**9, steps))
        return throughput(lambda: stepper.advance(encoded, keys, (t := next(clock)), t + steps), N * steps)

    if TASK == "prepare":
        run.simulate(system_from(attributes), attributes, stepping, FOLDER / "start.zarr")
        last = open_store(FOLDER / "start.zarr").isel(replica=0, frame=-1)
        np.savez(FOLDER / "start.npz", x=last["x"], g=last["g"], box=attributes["box"])
        return report(0)

    if TASK == "read":
        from eprflow import read_trajectory

        write_dump(FOLDER, N)
        return report(throughput(lambda: read_trajectory(FOLDER / DUMP), N * DUMPED_FRAMES))

    if TASK.startswith("stream"):  # N is the number of frames here
        path, samples = FOLDER / f"{N}.zarr", FOLDER / f"{N}_samples.zarr"
        if TASK == "stream-simulate":
            short = stepping.model_copy(update={"burn_in": 1000, "frames": N // 2, "interval": 1})
            run.simulate(system_from(attributes), attributes, short, path)
        elif TASK == "stream-maps":
            from eprflow.aggregation.maps import make_maps

            make_maps(open_store(samples), Maps())
        else:
            from eprflow.evaluation.datasets import write_fields
            from eprflow.learning.train import train, untrained
            from eprflow.storage.atomic import read_card

            store = open_store(path)
            if TASK == "stream-train":  # through a buffer a sixth the size of the larger store
                settings = mips.training.model_copy(update={"steps": 600, "buffer_mb": 5})
                train([store], Split(replicas=1), mips.model, settings, 0, FOLDER / "model")
                record = read_card(FOLDER / "model")["run"]
                return report(0, waiting=record["seconds_waiting_for_data"] / record["seconds"])
            model = untrained([store], mips.model, mips.training, 0)
            write_fields(model, store, everything(store), Evaluation(resolutions=[0.1]), "probe", samples)
        return report(0)

    if IMPLEMENTATION == "eprflow-3d":  # spheres with the same parameters, once their first overlaps have relaxed
        system = system_from(mips.system.model_copy(update={"n_particles": N, "dimension": 3}).attributes())
        stepper, (start, keys) = run.make_stepper(system, stepping, THREADS), run.start(system, 0, range(1))
        aged = stepper.advance(stepper.encode(start), keys, 0, 30_000)
        return report(stepping_rate(stepper, aged, 10**7))

    x, g, box = configuration(FOLDER / "start.npz", N)
    system, state = system_from(attributes | {"n_particles": N, "box": box}), State(x[None], g[None])
    if TASK == "simulate":
        stepper = run.make_stepper(system, stepping, THREADS)
        return report(stepping_rate(stepper, stepper.encode(state), 5 * 10**7))
    if TASK == "age":  # N times the simulated time in a second
        stepper = run.make_long_stepper(system, stepping.model_copy(update={"ageing_dt": AGEING_DT}), THREADS)
        return report(DT * stepping_rate(stepper, stepper.encode(state), 10**7, round(AGEING_DT / DT)))

    from eprflow.evaluation.fields import compute_fields
    from eprflow.learning.data import Source, Stream
    from eprflow.learning.step import make_step
    from eprflow.learning.train import untrained
    from eprflow.models import patches

    store = open_store(FOLDER / "start.zarr")
    model = untrained([store], mips.model, mips.training, 0)  # speed does not depend on the weights
    large = IMPLEMENTATION == "paper-transformer"  # so slow that it is timed on a part of the snapshot
    if TASK == "train":
        settings = mips.training.model_copy(update={"patch": 64}) if large else mips.training
        stream = Stream([Source(system, store, everything(store))], model.network, settings, 0)
        learner, step, _ = make_step(model.velocity, system, settings)
        count = 1 if large else 40

        def work():
            return [step(learner, stream.example(i), np.float32(0))[1].block_until_ready() for i in range(count)]

        return report(throughput(work, count * settings.batch * settings.patch))
    if large:
        import equinox as eqx
        import jax

        batch = patches.whole(model.network, system, state, system.v0, 0.01, n_out=128)
        exact = eqx.filter_jit(lambda velocity, batch: (velocity(batch), velocity.divergence(batch, {})))
        return report(throughput(lambda: jax.block_until_ready(exact(model.velocity, batch)), 128))
    state, divergence = State(np.float32(state.x), state.g), "fast" if IMPLEMENTATION == "eprflow-fast" else "exact"

    def evaluate():
        return compute_fields(model, system, state, 0.01, divergence)

    if N > 10**6:  # this run measures memory, so it runs once and includes the compilation
        import time

        started = time.perf_counter()
        evaluate()
        return report(N / (time.perf_counter() - started))
    return report(throughput(evaluate, N, 5 if N < 10**4 else 3))


main()
