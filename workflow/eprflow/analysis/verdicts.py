"""Pass or warn for each case, with reasons, from its rows of the summary."""

from collections.abc import Iterator, Mapping

import pandas as pd

from eprflow.analysis.errors import Estimate
from eprflow.config.stages import Checks

SIGNIFICANT = 4  # standard errors beyond which a drift is not chance


def reasons(rows: Mapping[str, Estimate], checks: Checks) -> Iterator[tuple[str, str]]:
    """What speaks against the results in `rows`, as (reason, evidence). NaN fails every check it enters."""
    if (drift := rows.get("drift")) and not drift.value <= max(checks.drift, SIGNIFICANT * drift.stderr):
        yield "not yet stationary", f"structure drifts by {drift.value:.2f} of its spread"
    if (share := rows.get("unfamiliar_share")) and not share.value <= checks.unfamiliar_share:
        yield "neighbourhoods unlike the training data", f"{share.value:.0%} of particles"
    if "independent_samples" not in rows:
        return
    if not (count := rows["independent_samples"].value) >= checks.independent_samples:
        yield "too few independent samples", f"about {count:.0f}"
    if "epr_exact" in rows and rows["epr_exact"].value == 0:  # equilibrium: there is no signal to explain
        if not (learned := rows["epr_learned"].value) <= checks.equilibrium_epr:
            yield "entropy production at equilibrium", f"{learned:.2g} per particle"
        return
    if (share := rows.get("explained_share")) and not share.value >= checks.explained_share:
        yield "low explained share", f"{share.value:.2f}"
    stein = rows.get("stein_ratio")
    if stein is None:
        yield "failed Stein check", "the learned field is zero"
    elif not abs(stein.value - 1) <= checks.stein + 2 * min(checks.stein, stein.stderr):
        yield "failed Stein check", f"ratio {stein.value:.2f} ± {stein.stderr:.2f}"


def verdicts(summary: pd.DataFrame, checks: Checks) -> pd.DataFrame:
    lines = []
    for (experiment, case), own in summary.groupby(["experiment", "case"], sort=False):
        found: dict[str, list[str]] = {}
        for level, part in own.groupby("resolution"):
            rows = {row["quantity"]: Estimate(row["value"], row["stderr"]) for _, row in part.iterrows()}
            for reason, evidence in reasons(rows, checks):
                found.setdefault(reason, []).append(evidence + (f" at σ_x = {level:g}" if level else ""))
        text = "; ".join(f"{reason} ({', '.join(evidence)})" for reason, evidence in found.items())
        levels = " ".join(f"{level:g}" for level in sorted(set(own["resolution"]) - {0}))
        lines.append([experiment, case, levels or "0", "warn" if found else "pass", text])
    return pd.DataFrame(lines, columns=["experiment", "case", "resolution", "verdict", "reasons"])


def announcement(table: pd.DataFrame) -> str:
    """The verdicts as they are printed at the end of a run."""
    labels = table["experiment"] + "/" + table["case"]
    rows = zip(table["verdict"], labels.str.ljust(labels.str.len().max()), table["reasons"], strict=True)
    return "\n".join(["Verdicts", *("  ".join(["", *row]).rstrip() for row in rows), ""])
