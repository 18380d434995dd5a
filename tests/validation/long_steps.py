"""Compare ageing by long steps with ageing by Euler's steps, for the MIPS physics. Prints a table.

Each replica is averaged over its frames, and the errors are taken over the replicas. The study fails if a quantity
differs by more than chance allows.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.spatial import cKDTree

import eprflow
from eprflow.config import loading

ROOT = Path(__file__).parents[2]
DIAMETER, CUTOFF, BETA = 2.0, 3.6, 7.5  # of the soft force with k = 1, in radii
CONTACT = 2.5  # closer particles push each other with more than a tenth of the swimming force
RESOLUTIONS = (0.01, 0.1)
CHANCE = 0.001  # for each quantity, the probability of a false alarm


def of_frame(x, g, box, v0):
    """Return the speed ratio and the statistics of the contacts, from the force's formula."""
    x, g, n = np.float64(x) % box, np.float64(g), len(x)
    i, j = cKDTree(x, boxsize=box).query_pairs(CUTOFF, output_type="ndarray").T
    apart = x[i] - x[j]
    apart -= box * np.round(apart / box)
    r = np.linalg.norm(apart, axis=-1)
    force, stiffness = np.log1p(np.exp(BETA * (DIAMETER - r))) / BETA, 1 / (1 + np.exp(BETA * (r - DIAMETER)))
    touch, overlaps = r < CONTACT, DIAMETER - r[r < DIAMETER]
    contacts = sparse.coo_array((np.ones(touch.sum()), (i[touch], j[touch])), shape=(n, n))
    _, cluster = sparse.csgraph.connected_components(contacts, directed=False)
    return {
        "speed ratio": 1 + np.sum(force / r * np.sum((g[i] - g[j]) * apart, -1)) / (v0 * np.sum(g**2)),
        "share in the largest cluster": np.bincount(cluster).max() / n,
        "E[−∇·F]": 2 * np.sum(stiffness - force / r) / n,
        "contacts of a particle": 2 * touch.sum() / n,
        "mean length of a contact": r[touch].mean(),
        "overlaps of a particle": 2 * len(overlaps) / n,
        "their summed depth": 2 * overlaps.sum() / n,
    }


def gains(model, frames, seed):
    """Return the model's gain −E[|u|² − 2 u·g + 2 ∇·u] at each resolution, where u = −v_g/γ."""
    fields = eprflow.evaluate(model, frames, RESOLUTIONS, "probe", seed)
    u, divergence = -fields["v_g"] / frames.attrs["gamma"], -fields["div_v_g"] / frames.attrs["gamma"]
    gain = -((u**2 - 2 * u * fields["g"]).sum("axis") + 2 * divergence).mean(["sample", "particle"])
    return {f"gain at σ_x = {level}": float(value) for level, value in zip(RESOLUTIONS, gain, strict=True)}


def by_replica(trajectory, model):
    box, v0, rows = np.array(trajectory.attrs["box"]), trajectory.attrs["v0"], []
    for replica in range(trajectory.sizes["replica"]):
        frames = trajectory.isel(replica=replica)
        each = [of_frame(x, g, box, v0) for x, g in zip(frames["x"].values, frames["g"].values, strict=True)]
        rows.append(pd.DataFrame(each).mean().to_dict() | gains(model, frames, replica))
    return pd.DataFrame(rows)


def compared(euler, long):
    """Return the means, their difference in percent with its error, and its probability by Student's test."""
    error = np.hypot(euler.sem(), long.sem())
    columns = {"Euler": euler.mean(), "error": euler.sem(), "long steps": long.mean(), "its error": long.sem()}
    columns |= {"difference in %": 100 * (long.mean() / euler.mean() - 1), "±": 100 * error / euler.mean()}
    return pd.DataFrame(columns).assign(chance=stats.ttest_ind(euler, long).pvalue)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", default=ROOT / "results/models/mips")
    parser.add_argument("--ageing-dt", type=float, default=5)
    parser.add_argument("--particles", type=int, default=1024)
    parser.add_argument("--phi", type=float, default=0.5)
    parser.add_argument("--replicas", type=int, default=16)
    parser.add_argument("--burn-in", type=float, default=30_000)
    parser.add_argument("--frames", type=int, default=30)
    parser.add_argument("--interval", type=float, default=2000)
    parser.add_argument("--euler", type=Path, help="a trajectory.zarr of Euler's, whose system and times then count")
    options = parser.parse_args()
    if not Path(options.model).exists():
        sys.exit(f"there is no model at {options.model}: run `make` first, or name another")
    model = eprflow.load_model(options.model)
    mips = loading.load([ROOT / "config.yaml"], {}, ROOT / "workflow/presets").experiments["mips"]
    system = mips.system.model_dump(exclude_unset=True) | {"n_particles": options.particles, "phi": options.phi}
    times = {"burn_in": options.burn_in, "frames": options.frames, "interval": options.interval}

    def simulated(seed, **step):
        started, keys = time.process_time(), times | step | {"dt": mips.simulation.dt, "replicas": options.replicas}
        trajectory = eprflow.simulate(system, seed=seed, progress=False, **keys)
        print(f"{keys}: {time.process_time() - started:.0f} CPU seconds", flush=True)
        return trajectory

    if options.euler:
        euler = eprflow.open_store(options.euler)
        euler = euler.isel(frame=slice(None, None, max(euler.sizes["frame"] // options.frames, 1))).load()
        ages = euler["time"].values
        system |= {key: euler.attrs[key] for key in ("n_particles", "phi")}
        times = {"burn_in": float(ages[0]), "frames": len(ages), "interval": float(ages[1] - ages[0])}
    else:
        euler = simulated(0)
    table = compared(by_replica(euler, model), by_replica(simulated(1, ageing_dt=options.ageing_dt), model))
    print(table.to_string(float_format="{:.4g}".format))
    if differing := list(table.index[~(table["chance"] >= CHANCE)]):
        sys.exit(f"long steps change these quantities: {', '.join(differing)}")


if __name__ == "__main__":
    main()
