"""The systems that tests use, as a store's attributes, and helpers around them."""

import math
from pathlib import Path

import numpy as np

from eprflow.config import loading
from eprflow.config.system import parameters_of

ROOT = Path(__file__).parents[1]
COMMON = {"radius": 1.0, "mobility": 1.0, "force": "soft", "trap_stiffness": 0.0, "dimension": 2}
RING = COMMON | dict(system="ring", n_particles=1, dimension=1, v0=0.25, gamma=0.1, eps=0.1, k=2.5, box=[16.0])
TRAP = COMMON | dict(system="aoup", n_particles=64, v0=0.3, gamma=0.1, eps=0.1, k=2.5, trap_stiffness=0.05)

# Systems beyond the paper's, as the config's section `system`. Together they have every feature of unbonded discs.
CHANNEL = dict(kind="abp", n_particles=30, phi=0.45, gamma=0.2, eps=0.1, k=3, walls=["y"], obstacles=[[1, 6, 2]])
CHANNEL["species"] = {"a": {"v0": 0.5, "radius": 0.8, "mobility": 1.3}, "b": {"radius": 1.2, "gamma": 0.1}}
CHANNEL["alignment"] = {"rate": 0.6, "range": 4, "potential": True}
SORTED = dict(kind="abp", n_particles=30, phi=0.5, v0=0.5, gamma=0.2, eps=0.1, walls="circle", polydispersity=0.2)
SORTED["species"] = {"a": {"chirality": 0.4, "feels": {"b": 0.3}}, "b": {"v0": 0, "gamma": 0}}
HEAVY = dict(kind="aoup", n_particles=30, phi=0.3, v0=0.5, gamma=0.2, eps=0.1, k=3, mass=2, walls=["x"])
FLOCK = dict(kind="flock", n_particles=30, phi=0.3, v0=0.5, gamma=0.5, sharpness=4)


def described(keys, imported=False, **changes):
    """Return the attributes of the system that a config states."""
    return parameters_of(keys["kind"]).model_validate(keys | changes).attributes(imported)


def placed(system, seed=0):
    """Return one snapshot, shaken so that particles touch each other and the walls."""
    rng = np.random.default_rng(seed)
    state = system.initial_state(rng)
    return state.replace(x=state.x + rng.normal(0, 0.5, state.x.shape)).map(lambda part: np.float32(part[None]))


def periodic(n, phi=0.5, dimension=2, **changes):
    box = [math.sqrt(n * math.pi / phi)] * 2 if dimension == 2 else [math.cbrt(4 / 3 * n * math.pi / phi)] * 3
    changes |= {"dimension": dimension}
    return COMMON | dict(system="aoup", n_particles=n, v0=0.025, gamma=1e-4, eps=0.0, k=1.0, box=box, phi=phi) | changes


def scattered(attributes, samples=1, seed=0):
    """Return snapshots on a shaken lattice, which has contacts but no deep overlaps."""
    rng, n = np.random.default_rng(seed), attributes["n_particles"]
    d = attributes.get("dimension", 2)
    side = math.ceil(n ** (1 / d))
    box = np.array(attributes.get("box", [2.0 * side] * d))
    x = np.stack(np.unravel_index(np.arange(n), [side] * d), -1) * box / side + rng.normal(0, 0.3, (samples, n, d))
    g = rng.normal(size=x.shape)
    if attributes["system"] == "abp":
        g /= np.linalg.norm(g, axis=-1, keepdims=True)
    return np.float32(x % box if "box" in attributes else x - box / 2), np.float32(g)


def alias_bomb(form):
    """Return a few lines of YAML that stand for 10¹² values. `form` wraps each level's ten aliases."""
    levels = [f"a{n}: &a{n} " + form.format(", ".join([f"*a{n - 1}"] * 10)) for n in range(1, 13)]
    return "\n".join(["a0: &a0 {k: 1}", *levels])


def settings_with(overrides=None, *files):
    return loading.load([ROOT / "config.yaml", *files], overrides or {}, ROOT / "workflow/presets")
