"""The tables that the workflow writes."""

from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from eprflow.storage.atomic import replacing


def read_table(paths: Iterable[str | Path]) -> pd.DataFrame:
    # Names stay text, even an experiment called NA.
    options = {"keep_default_na": False, "na_values": [""], "dtype": {"experiment": str, "case": str}}
    return pd.concat([pd.read_csv(path, **options) for path in paths], ignore_index=True)


def read_losses(model: str | Path) -> pd.DataFrame | None:
    """Return losses.csv from a model's folder, by step, or None if that is missing or damaged."""
    try:
        return pd.read_csv(Path(model, "losses.csv"), index_col="step")
    except (OSError, ValueError):
        return None


def write_table(table: pd.DataFrame, path: str | Path) -> None:
    with replacing(path) as temporary:
        table.to_csv(temporary, index=False)


def run_times(folder: Path) -> pd.DataFrame:
    """Return each job's wall time and peak memory, from Snakemake's benchmark files."""
    rows = []
    for path in sorted(folder.rglob("*.tsv")):
        stage, *job = path.relative_to(folder).with_suffix("").parts
        record = pd.read_csv(path, sep="\t", na_values=["-"]).iloc[-1]
        rows.append({"stage": stage, "job": "/".join(job), "seconds": record["s"], "peak_mb": record["max_rss"]})
    return pd.DataFrame(rows)
