"""Pass, warn or fail for each case, and what is claimed for it, from its rows of the summary."""

import dataclasses
from collections.abc import Collection, Mapping

import pandas as pd

from eprflow.checks import artefacts, assumptions, convergence, observed
from eprflow.checks.base import Check
from eprflow.config.stages import Checks
from eprflow.estimates import IRREVERSIBLE, Estimate, Rows, is_cross_fitted, with_error
from eprflow.estimators import WORDS

CHECKS = (*assumptions.CHECKS, *observed.CHECKS, *artefacts.CHECKS, *convergence.CHECKS)
COLUMNS = ["experiment", "case", "resolution", "verdict", "reasons", "claim", "statement", "remedies", "evidence"]
TOO_NOISY = "detailed balance is broken, but the data are too few to give a rate"
REFINING = "a network is likely to find more: try --refine"

Levels = Mapping[float, Rows]  # by resolution; what needs no model is under 0


def findings(levels: Levels, limits: Checks) -> dict[Check, str]:
    """The checks that fire, with their evidence. A false premise leaves the others nothing to judge."""
    by_level = {f" at σ_x = {level:g}" if level else "": rows for level, rows in levels.items()}
    by_species, found = assumptions.scopes(levels.get(0.0, {})), {}
    for check in CHECKS:
        scopes = by_level | (by_species if check in assumptions.CHECKS else {})
        if texts := [text + scope for scope, rows in scopes.items() if (text := check.evidence(rows, limits))]:
            found[check] = ", ".join(texts)
    return {check: text for check, text in found.items() if check.consequence == "fail"} or found


def _evidence(levels: Levels) -> str:
    return next((name for name in WORDS if f"evidence_{name}" in levels.get(0.0, {})), "")


def motion_counted(rows: Rows) -> str:
    """The words that say whether a bound includes the motion that all particles have in common."""
    if "common_motion_subtracted" in rows:
        return "not counting the particles' common motion"
    return "including the particles' common motion" if "particles_in_a_frame" in rows else ""


def nothing_found(rows: Rows) -> str:
    """What can be said where the bound is within its error of zero."""
    if is_cross_fitted(rows) and rows["p_reversible"].value < IRREVERSIBLE:
        return TOO_NOISY
    return "no irreversibility detected"


def depends_on_the_lag(rows: Rows, found: Collection[Check]) -> bool:
    return observed.lags in found or (artefacts.smooth_motion in found and "memory_unresolved" in rows)


def may_be_an_artefact(found: Collection[Check]) -> bool:
    return any(check in found for check in artefacts.OTHER_CAUSES)


def _of_observations(rows: Rows, found: Collection[Check], source: str) -> tuple[str, str]:
    whose = "for the whole system" if "whole_system" in rows else "per particle"
    bound = ", ".join(
        filter(None, [f"{with_error(rows['epr_bound'])} {whose}", motion_counted(rows), f"from {source}"])
    )
    if convergence.no_signal in found:
        return "lower bound", f"{nothing_found(rows)}; the bound is {bound}"
    if may_be_an_artefact(found):
        return "of the recording", f"irreversibility of {bound}; the system itself may have none"
    if depends_on_the_lag(rows, found):
        lag = rows["frame_interval"].value
        return "at one lag", f"irreversibility of {bound} {lag:.3g} apart; it changes with the lag, so it is no EPR"
    hint = f"; {REFINING}" if "refining_may_pay" in rows else ""
    return "lower bound", f"the EPR is at least {bound}{hint}"


def finest(levels: Levels) -> tuple[float, Rows]:
    """The finest resolution at which the model was evaluated, and its rows."""
    return next((level, rows) for level, rows in levels.items() if "independent_samples" in rows)


def claim(levels: Levels, found: Collection[Check] = ()) -> tuple[str, str]:
    """Its kind, and its statement. An error is measured only against an exact EPR; the Stein check gives none."""
    level, rows = finest(levels)
    if is_cross_fitted(rows) or "noise_stated_x" in rows or "noise_stated_p" in rows:
        return _of_observations(rows, found, WORDS[_evidence(levels)])
    if convergence.at_equilibrium(rows):
        return "measured", f"EPR 0 at equilibrium, where the fields give {with_error(rows['epr_learned'])} per particle"
    at = f" at σ_x = {level:g}" if level else ""
    if "gain_exact" in rows:
        exact, share = f"{rows['gain_exact'].value:.3g}", with_error(rows["explained_share"])
        return "measured", f"the exact gain{at} is {exact}, of which the fields explain {share}"
    if "explained_share" in rows:
        exact, share = with_error(rows["epr_exact"]), with_error(rows["explained_share"])
        return "measured", f"EPR {exact} per particle, of which the fields explain {share}"
    return "lower bound", f"the true gain{at} is at least {with_error(rows['gain'])}, and may be far more"


@dataclasses.dataclass(frozen=True)
class Judged:
    """One case, with the checks that fired."""

    experiment: str
    case: str
    levels: Levels
    found: dict[Check, str]

    @property
    def verdict(self) -> str:
        return next((check.consequence for check in self.found), "pass")

    @property
    def claim(self) -> tuple[str, str]:
        if self.verdict == "fail":
            return "none", "a premise is false, so the results mean nothing"
        return claim(self.levels, self.found)

    @property
    def evidence(self) -> str:
        return _evidence(self.levels)


def _levels(own: pd.DataFrame) -> Levels:
    return {
        level: {row.quantity: Estimate(row.value, row.stderr) for row in part.itertuples()}
        for level, part in own.groupby("resolution")
    }


def judged(summary: pd.DataFrame, limits: Checks) -> list[Judged]:
    cases = {names: _levels(own) for names, own in summary.groupby(["experiment", "case"], sort=False)}
    return [Judged(experiment, case, levels, findings(levels, limits)) for (experiment, case), levels in cases.items()]


def capitalised(text: str) -> str:
    return text[0].upper() + text[1:]


def verdicts(summary: pd.DataFrame, limits: Checks) -> pd.DataFrame:
    lines = []
    for own in judged(summary, limits):
        resolutions = " ".join(f"{level:g}" for level in own.levels if level) or "0"
        reasons = "; ".join(f"{check.reason} ({evidence})" for check, evidence in own.found.items())
        remedies = ". ".join(dict.fromkeys(capitalised(check.remedy) for check in own.found))
        lines.append([own.experiment, own.case, resolutions, own.verdict, reasons, *own.claim, remedies, own.evidence])
    return pd.DataFrame(lines, columns=COLUMNS)


def announcement(table: pd.DataFrame) -> str:
    """The verdicts as they are printed at the end of a run."""
    labels = table["experiment"] + "/" + table["case"]
    lines, indent = ["Verdicts"], " " * len("  pass  ")
    for row, label in zip(table.itertuples(), labels.str.ljust(labels.str.len().max()), strict=True):
        kind = "no claim" if row.claim == "none" else row.claim
        source = WORDS.get(row.evidence, "")
        named = "" if source in row.statement else f" (from {source})"
        lines.append(f"  {row.verdict}  {label}  {kind}: {row.statement}{named}")
        lines += [f"{indent}why: {row.reasons}", f"{indent}remedy: {row.remedies}"] if row.reasons else []
    return "\n".join([*lines, ""])


def failures(summary: pd.DataFrame, limits: Checks) -> list[str]:
    """A line for each case that fails, as its figures show it."""
    table = verdicts(summary, limits)
    failed = table[table["verdict"] == "fail"].itertuples()
    return [f"Verdict for {row.experiment}: fail. Do not use this figure: {row.reasons}." for row in failed]


def cautions(summary: pd.DataFrame, limits: Checks) -> list[str]:
    """A line for each case whose figures show something else than an EPR, though it does not fail."""
    wordings = {
        convergence.no_signal: "{found} for “{}”: {}. What is drawn may be noise.",
        observed.lags: "For “{}” this is irreversibility at one lag, and no EPR: {}.",
        **dict.fromkeys(artefacts.OTHER_CAUSES, "For “{}” what is drawn may be an artefact of the recording: {}."),
    }
    return [
        text.format(own.experiment, own.found[check], found=capitalised(nothing_found(finest(own.levels)[1])))
        for own in judged(summary, limits)
        for check, text in wordings.items()
        if check in own.found
    ]
