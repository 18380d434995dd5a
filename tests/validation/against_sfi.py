"""`eprflow analyse` beside StochasticForceInference, on the same frames. It prints the table of docs/accuracy.md.

A system of two coordinates is given as one particle in the plane, with each coordinate scaled to D = 1. A hundred
independent copies of it share each frame.
"""

import json
import sys
import time

import numpy as np
from commands import RESULTS, ROOT, analyse, peer, simulated, trap_frames
from scipy.linalg import expm, solve_continuous_lyapunov

from eprflow.estimates import Estimate, with_error

COPIES, FRAMES = 100, 4000


def chain():
    """Two beads between walls, at the temperatures 10 and 1, sampled exactly."""
    scale, lag, rng = np.sqrt([10.0, 1.0]), 0.02, np.random.default_rng(0)
    drift = np.array([[-2.0, 1], [1, -2]]) * scale / scale[:, None]
    covariance, kept = solve_continuous_lyapunov(drift, -2 * np.eye(2)), expm(drift * lag)
    x = rng.multivariate_normal([0, 0], covariance - kept @ covariance @ kept.T, (FRAMES, COPIES))
    x[0] = rng.multivariate_normal([0, 0], covariance, COPIES)
    for frame in range(1, FRAMES):
        x[frame] += x[frame - 1] @ kept.T
    if not (path := RESULTS / "chain.npz").exists():
        np.savez(path, x=x, time=lag * np.arange(FRAMES))
    velocity = drift + np.linalg.inv(covariance)
    return path, np.trace(velocity @ covariance @ velocity.T), 1, []


def ring():
    system = dict(kind="ring", v0=0.25, gamma=0.1, eps=0.1, k=2.5, length=16)
    schedule = dict(replicas=COPIES, frames=FRAMES, interval=0.1, burn_in=200)
    store, scale = simulated("ring", system=system, simulation=schedule, model={"kind": "mlp"}), np.sqrt(0.2)
    x, g = (store[name].values[:, :, 0, 0].T for name in "xg")
    if not (path := RESULTS / "ring.npz").exists():
        np.savez(path, x=np.stack([x, g + 8], -1) / scale, box=np.array([16, 16]) / scale, time=store["time"])
    return path, 0.3367, 1, ["--set", "system.walls=y"]


def trap():
    """Fewer frames than in own_data.py, since the peer sums over all pairs."""
    return *trap_frames("short_trap", 4, 1500), 0.1, []


def over(rate, exact):
    return with_error(Estimate(rate.value / exact, rate.stderr / exact))


def main(names):
    RESULTS.mkdir(parents=True, exist_ok=True)
    print("| system | eprflow | seconds | SFI | seconds | SFI's terms | SFI's measured D, over the true one |")
    print("|---|---|---|---|---|---|---|")
    for name in names:
        path, exact, diffusion, options = {"chain": chain, "ring": ring, "trap": trap}[name]()
        ours = analyse(path, path.stem, *options)
        started = time.perf_counter()
        output = peer("python", ROOT / "tests/validation/peer_sfi.py", name, path, str(diffusion))
        seconds, theirs = time.perf_counter() - started, json.loads(output.splitlines()[-1])
        cells = [name, over(ours.bound, exact), f"{ours.seconds:.0f}"]
        cells += [over(Estimate(theirs["epr"], theirs["stderr"]), exact), f"{seconds:.0f}", f"{theirs['terms']:.0f}"]
        print(f"| {' | '.join(cells)} | {theirs['diffusion'] / diffusion:.2f} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ["chain", "ring", "trap"])
