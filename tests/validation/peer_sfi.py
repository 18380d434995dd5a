"""StochasticForceInference on the frames of a file, in which every coordinate has the same, known D.

It runs in the peers' environment: peer_sfi.py SYSTEM FILE D. Each basis is chosen for its system.
"""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
from SFI import OverdampedLangevinInference, TrajectoryCollection
from SFI.bases import monomials_up_to
from SFI.statefunc import make_basis, make_interactor

HARMONICS, POWERS = 8, 4  # of the ring's x and g
SHELLS, SHELL_WIDTH = np.arange(1.0, 3.6, 0.5), 0.35  # of the trap's pair terms


def in_each_block(vectors):
    """Vectors on (axis, feature), once as the velocity in x and once as that in g."""
    return jnp.kron(jnp.eye(2), vectors)


def ring(frames):
    period, middle = frames["box"][0], frames["box"][1] / 2
    spread = frames["x"][..., 1].std()

    def terms(r):
        phases = 2 * jnp.pi * r[0] / period * jnp.arange(1, HARMONICS + 1)
        waves = jnp.concatenate([jnp.ones(1), jnp.cos(phases), jnp.sin(phases)])
        powers = jnp.stack([((r[1] - middle) / spread) ** n for n in range(POWERS)])
        return in_each_block(jnp.outer(waves, powers).reshape(1, -1))

    unwrapped = np.unwrap(frames["x"][..., 0], period=period, axis=0)
    basis = make_basis(terms, dim=2, rank=1, n_features=2 * POWERS * (2 * HARMONICS + 1))
    return [np.stack([unwrapped, frames["x"][..., 1]], -1)], basis


def trap(frames):
    def alone(r):
        x, g = r[:2] / 8, r[2:]
        return in_each_block(jnp.stack([factor * u for factor in (1, x @ x, x @ g, g @ g) for u in (x, g)], -1))

    def pair(both):
        apart, g, other = both[0, :2] - both[1, :2], both[0, 2:], both[1, 2:]
        distance = jnp.sqrt(apart @ apart + 1e-12)
        n, shells = apart / distance, jnp.exp(-(((distance - SHELLS) / SHELL_WIDTH) ** 2) / 2)
        vectors = jnp.stack([n, g, other, n * (n @ g), n * (n @ other)], -1)
        return in_each_block((vectors[..., None] * shells).reshape(2, -1))

    pairs = make_interactor(pair, dim=4, rank=1, K=2, n_features=10 * len(SHELLS))
    basis = make_basis(alone, dim=4, rank=1, n_features=16) & pairs.dispatch_pairs(return_as="basis")
    return list(np.concatenate([frames["x"], frames["g"]], -1)), basis


def chain(frames):
    return [frames["x"]], monomials_up_to(order=1, dim=2, rank="vector")


def main(system, path, diffusion):
    jax.config.update("jax_enable_x64", system == "ring")  # whose basis is ill-conditioned in single precision
    frames = dict(np.load(path))
    runs, basis = {"chain": chain, "ring": ring, "trap": trap}[system](frames)
    lag = float(frames["time"][1] - frames["time"][0])
    first, *others = (TrajectoryCollection.from_arrays(X=run, dt=lag) for run in runs)
    inference = OverdampedLangevinInference(first.concat(others) if others else first)
    inference.compute_diffusion_constant()
    measured = float(inference.diffusion_average[0, 0])
    # SFI is told the true D, in place of the one that it measured.
    unit = jnp.eye(runs[0].shape[-1])
    inference.diffusion_average, inference.A, inference.A_inv = (
        diffusion * unit,
        2 * diffusion * unit,
        unit / 2 / diffusion,
    )
    inference.infer_force_linear(basis)
    result = inference.compute_entropy_production()
    figures = {"epr": result["Sdot_debiased"], "stderr": result["Sdot_error"], "terms": result["Nb"]}
    print(json.dumps(figures | {"diffusion": measured}))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], float(sys.argv[3]))
