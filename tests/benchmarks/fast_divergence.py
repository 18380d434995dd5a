"""The fast divergence's r.m.s. error, over the field's r.m.s., for a run's models: fast_divergence.py [RESULTS].

It evaluates the first snapshots of each `fields.zarr` again, under the same blur, and fails beyond the limit.
"""

import sys
from pathlib import Path

import numpy as np

import eprflow
from eprflow import runtime

LIMIT = 0.05
SAMPLE = 4096  # particles, or one snapshot


def errors(results, stored):
    model, blur = eprflow.load_model(results / stored.attrs["model"]), stored.attrs["resolution"] or None
    seed, known = stored.attrs["evaluation_seed"], stored.attrs["divergence"]
    exact, fast = (
        stored if kind == known else eprflow.evaluate(model, stored, blur, kind, seed) for kind in ("exact", "fast")
    )
    for name in (name for name in exact if name.startswith("div_v_") or name == "epr_system"):
        if exact[name].any():
            error, size = ((part**2).mean(["sample", "particle"]) for part in (fast[name] - exact[name], exact[name]))
            yield name, np.sqrt(np.atleast_1d(error / size))


def main(results):
    worst = []
    for path in sorted(results.glob("*/*/fields.zarr")):
        stored = eprflow.open_store(path)
        if stored.sizes["particle"] > 1:
            stored = stored.isel(sample=slice(max(SAMPLE // stored.sizes["particle"], 1))).load()
            for name, shares in errors(results, stored):
                print(path.parent.relative_to(results), name, *(f"{share:.1%}" for share in shares), flush=True)
                worst.append(shares.max())
    if not worst:
        print(f"The fast divergence was not measured: {results} holds no fields. Run `make` first.")
    elif not np.max(worst) < LIMIT:
        sys.exit(f"The fast divergence is off by up to {np.max(worst):.1%}.")


runtime.keep_freed_memory()
main(Path(sys.argv[1] if sys.argv[1:] else "results"))
