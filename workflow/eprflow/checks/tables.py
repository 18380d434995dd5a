"""Tables that join several cases or models."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from eprflow.estimates import TRANSFERRED, Estimate, ratio


def before_refit(summary: pd.DataFrame) -> pd.DataFrame:
    """Return a summary in which the rows `<name>_transferred` stand in the place of the refitted model's `<name>`."""
    transferred = summary[summary["quantity"].str.endswith(TRANSFERRED)]
    renamed = transferred.assign(quantity=transferred["quantity"].str.removesuffix(TRANSFERRED))
    return pd.concat([renamed, summary]).drop_duplicates(["experiment", "case", "resolution", "quantity"])


def with_retained_gain(summary: pd.DataFrame, references: Mapping[str, str]) -> pd.DataFrame:
    """Add the rows `gain_retained`, each a case's gain over that of the case `references["<experiment>/<case>"]`.

    Both gains are those of the transferred model, without a refit.
    """
    gains = before_refit(summary).query("quantity == 'gain'")
    lookup = {(row.experiment, row.case, row.resolution): Estimate(row.value, row.stderr) for row in gains.itertuples()}
    extra = []
    for _, row in gains.iterrows():
        if other := references.get(f"{row['experiment']}/{row['case']}"):
            share = ratio(Estimate(row["value"], row["stderr"]), lookup[row["experiment"], other, row["resolution"]])
            extra.append({**row, "quantity": "gain_retained", "value": share.value, "stderr": share.stderr})
    return pd.concat([summary, pd.DataFrame(extra)], ignore_index=True) if extra else summary


def transfer_loss(summary: pd.DataFrame, retrained: pd.DataFrame, adapted: pd.DataFrame) -> pd.DataFrame:
    """Return the share of a retrained model's gain that the transferred, adapted and refitted models lack, by case."""
    keys = ["experiment", "case", "n_particles", "phi", "resolution"]

    def gains(scores: pd.DataFrame, name: str) -> pd.DataFrame:
        rows = scores.loc[scores["quantity"] == "gain", [*keys, "value", "stderr"]]
        return rows.rename(columns={"value": name, "stderr": f"{name}_stderr"})

    def lost(table: pd.DataFrame, name: str, column: str) -> pd.DataFrame:
        rows = table[[name, f"{name}_stderr", "retrained", "retrained_stderr"]].to_numpy()
        kept = np.array([ratio(Estimate(*row[:2]), Estimate(*row[2:])) for row in rows])
        return table.assign(**{column: 1 - kept[:, 0], f"{column}_stderr": kept[:, 1]})

    table = gains(before_refit(summary), "transferred").merge(gains(retrained, "retrained"), on=keys)
    table = lost(table, "transferred", "gain_lost").merge(gains(adapted, "adapted"), on=keys)
    table = lost(table, "adapted", "gain_lost_adapted")
    was_refitted = summary.groupby("experiment")["quantity"].transform(
        lambda names: names.str.endswith(TRANSFERRED).any()
    )
    if not was_refitted.any():
        return table
    table = table.merge(gains(summary[was_refitted], "refitted"), on=keys, how="left")
    return lost(table, "refitted", "gain_lost_refitted")


def compare_models(scores: pd.DataFrame) -> pd.DataFrame:
    """Average each kind of model's explained share, or else its gain, over the seeds, and give their spread."""
    has_share = scores.groupby("experiment")["quantity"].transform(lambda q: (q == "explained_share").any())
    headline = scores[scores["quantity"] == np.where(has_share, "explained_share", "gain")]
    return headline.groupby(["experiment", "case", "resolution", "quantity", "kind"], as_index=False).agg(
        mean=("value", "mean"),
        spread=("value", "std"),
        seeds=("value", "size"),
        steps=("steps", "mean"),
        seconds=("seconds", "mean"),
    )
