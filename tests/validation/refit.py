"""Refit the MIPS model to transfer cases, and score it beside the transferred model on the same unseen snapshots.

python tests/validation/refit.py results [case ...]
"""

import sys
import time
from pathlib import Path

import eprflow

CASES = ("crystal", "N8192_phi0.1", "N8192_phi0.9")
EVALUATION = {"resolutions": [0.01, 0.03, 0.1, 0.3], "snapshots": 24, "exact_snapshots": 1, "divergence": "fast"}
SHOWN = ["gain", "explained_share", "stein_ratio"]


def compare(results: Path, case: str) -> None:
    model = eprflow.load_model(results / "models/mips")
    trajectory = eprflow.open_store(results / "mips" / case / "trajectory.zarr")
    started = time.process_time()
    refitted = eprflow.refit(model, trajectory, held_out=0.5, progress=False)
    print(f"{case}: the refit took {time.process_time() - started:.0f} CPU seconds")
    unseen = trajectory.isel(replica=slice(refitted.card["refit"]["replicas"], None))
    for name, each in {"transferred": model, "refitted": refitted}.items():
        summary, verdicts = eprflow.summarise(each, unseen, evaluation=EVALUATION, progress=False)
        shown = summary[summary["quantity"].isin(SHOWN)]
        cells = shown.assign(cell=[f"{row.value:.4g} ± {row.stderr:.2g}" for row in shown.itertuples()])
        print(name, *verdicts.loc[0, ["verdict", "reasons"]])
        print(cells.pivot(index="quantity", columns="resolution", values="cell").to_string(), flush=True)


if __name__ == "__main__":
    for case in sys.argv[2:] or CASES:
        compare(Path(sys.argv[1]), case)
