"""From the rows of the summary to what the user reads: each case's verdict and claim, and each experiment's answer.

`write_verdicts`, at the end, is the entry point.
"""

import dataclasses
import enum
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from eprflow.checks import artefacts, assumptions, convergence, observed, training
from eprflow.checks.base import Check, by_species
from eprflow.checks.tables import with_retained_gain
from eprflow.config.stages import Checks
from eprflow.estimates import IRREVERSIBLE, Estimate, Rows, is_cross_fitted, is_irreversible, with_error
from eprflow.estimators import WORDS
from eprflow.estimators.units import COUNTED, UNNAMED, time_unit_in
from eprflow.storage.atomic import write_text
from eprflow.storage.tables import read_table, write_table

CHECKS = (*assumptions.CHECKS, *observed.CHECKS, *artefacts.CHECKS, *training.CHECKS, *convergence.CHECKS)
COLUMNS = ["experiment", "case", "resolution", "verdict", "reasons", "claim", "statement", "remedies", "evidence"]
ALONE = 1.001  # the mean number of particles, up to which the whole system is a single particle
LEAST_P = 0.001  # the smallest p-value that is written out
INDENT = " " * len("  pass  ")
NO_RESULT = "The frames contradict an assumption, so the numbers and pictures mean nothing."
TOO_NOISY = "detailed balance is broken, but the data are too few to give a rate"
REFINING = "a network is likely to find more: try --refine"

Levels = Mapping[float, Rows]  # a case's rows by the resolution σ_x; those that need no model are under 0


def capitalised(text: str) -> str:
    return text[0].upper() + text[1:]


def _at_resolution(level: float) -> str:
    return f" at σ_x = {level:g}" if level else ""


# ----- the verdict on a case


def _listed(texts: Mapping[str, str]) -> str:
    """Join the findings of several resolutions or species, without repeating the words before the first number."""
    first, *others = (text + scope for scope, text in texts.items())
    opening = re.split(r"(?<= )[-(\d]", next(iter(texts.values())))[0]
    return ", ".join([first, *(text.removeprefix(opening).strip() for text in others)])


def findings(levels: Levels, limits: Checks) -> dict[Check, str]:
    """Run every check, and return what each finds. After a failure the warnings mean nothing, and are left out."""
    at_levels = {_at_resolution(level): rows for level, rows in levels.items()}
    of_species = {f" for {species}": rows for species, rows in by_species(levels.get(0.0, {})).items() if species}
    fired = {}
    for check in CHECKS:
        scopes = at_levels | of_species if check in assumptions.CHECKS else at_levels
        if texts := {scope: text for scope, rows in scopes.items() if (text := check.finding(rows, limits))}:
            fired[check] = _listed(texts)
    return {check: text for check, text in fired.items() if check.consequence == "fail"} or fired


class Outcome(enum.Enum):
    """What a case's number is."""

    FAILED = enum.auto()  # nothing, since an assumption is false
    EQUILIBRIUM = enum.auto()  # zero, by the force law
    MEASURED = enum.auto()  # the EPR, by the force law
    UNDETECTED = enum.auto()  # a lower bound that cannot be told from zero
    ARTEFACT = enum.auto()  # the irreversibility of the recording, which the system may not share
    ONE_LAG = enum.auto()  # an irreversibility that depends on the frame rate
    BOUND = enum.auto()  # a lower bound on the EPR


@dataclasses.dataclass(frozen=True)
class Judged:
    """One case, with the checks that fired."""

    experiment: str
    case: str
    levels: Levels
    findings: dict[Check, str]

    @property
    def verdict(self) -> str:
        return next((check.consequence for check in self.findings), "pass")

    @property
    def resolution(self) -> float:
        """The finest resolution at which the model was evaluated."""
        return next(level for level, rows in self.levels.items() if "independent_samples" in rows)

    @property
    def rows(self) -> Rows:
        return self.levels[self.resolution]

    @property
    def estimator(self) -> str:
        return next((name for name in WORDS if f"evidence_{name}" in self.levels.get(0.0, {})), "")

    @property
    def time_unit(self) -> str:
        return time_unit_in(self.levels.get(0.0, {}))

    @property
    def outcome(self) -> Outcome:
        if self.verdict == "fail":
            return Outcome.FAILED
        if convergence.at_equilibrium(self.rows):
            return Outcome.EQUILIBRIUM
        if "epr_exact" in self.rows and "explained_share" in self.rows:
            return Outcome.MEASURED
        if convergence.no_signal in self.findings:
            return Outcome.UNDETECTED
        if any(check in self.findings for check in artefacts.OTHER_CAUSES):
            return Outcome.ARTEFACT
        has_long_memory = artefacts.smooth_motion in self.findings and "memory_unresolved" in self.rows
        return Outcome.ONE_LAG if has_long_memory or observed.lags in self.findings else Outcome.BOUND

    @property
    def common_motion(self) -> str:
        """A clause that says whether the bound counts the motion that all particles share."""
        if "common_motion_subtracted" in self.rows:
            return ", not counting the particles' common motion"
        return ", including the particles' common motion" if "particles_in_a_frame" in self.rows else ""

    @property
    def without_signal(self) -> str:
        """What can be said if the bound cannot be told from zero."""
        is_broken = is_cross_fitted(self.rows) and self.rows["p_reversible"].value < IRREVERSIBLE
        return TOO_NOISY if is_broken else "no irreversibility detected"

    @property
    def claim(self) -> tuple[str, str]:
        """The columns `claim` and `statement` of verdicts.csv."""
        if self.outcome is Outcome.FAILED:
            return "none", "an assumption is false, so the results mean nothing"
        is_observed = is_cross_fitted(self.rows) or "noise_stated_x" in self.rows or "noise_stated_p" in self.rows
        return _claim_of_observations(self) if is_observed else _claim_of_a_known_drift(self)


def _claim_of_observations(case: Judged) -> tuple[str, str]:
    rows = case.rows
    whose = "for the whole system" if "whole_system" in rows else "per particle"
    bound = f"{with_error(rows['epr_bound'])} {whose}{case.common_motion}, from {WORDS[case.estimator]}"
    match case.outcome:
        case Outcome.UNDETECTED:
            return "lower bound", f"{case.without_signal}; the bound is {bound}"
        case Outcome.ARTEFACT:
            return "of the recording", f"irreversibility of {bound}; the system itself may have none"
        case Outcome.ONE_LAG:
            lag = rows["frame_interval"].value
            return "at one lag", f"irreversibility of {bound} {lag:.3g} apart; it changes with the lag, so it is no EPR"
    hint = f"; {REFINING}" if "refining_may_pay" in rows else ""
    return "lower bound", f"the EPR is at least {bound}{hint}"


def _claim_of_a_known_drift(case: Judged) -> tuple[str, str]:
    """A claim counts as measured only where an exact value gives the error of the fields."""
    rows, at = case.rows, _at_resolution(case.resolution)
    if case.outcome is Outcome.EQUILIBRIUM:
        return "measured", f"EPR 0 at equilibrium, where the fields give {with_error(rows['epr_learned'])} per particle"
    if "explained_share" not in rows:
        return "lower bound", f"the true gain{at} is at least {with_error(rows['gain'])}, and may be far more"
    explained = f"of which the fields explain {with_error(rows['explained_share'])}"
    if "gain_exact" in rows:
        return "measured", f"the exact gain{at} is {rows['gain_exact'].value:.3g}, {explained}"
    return "measured", f"EPR {with_error(rows['epr_exact'])} per particle, {explained}"


def judged(summary: pd.DataFrame, limits: Checks) -> list[Judged]:
    """Judge each case of a summary, in the form of summary.csv. `limits` is the config's section `checks`."""
    cases = []
    for (experiment, case), lines in summary.groupby(["experiment", "case"], sort=False):
        levels = {
            level: {line.quantity: Estimate(line.value, line.stderr) for line in part.itertuples()}
            for level, part in lines.groupby("resolution")
        }
        cases.append(Judged(experiment, case, levels, findings(levels, limits)))
    return cases


def _reasons(case: Judged) -> str:
    return "; ".join(f"{check.reason} ({finding})" for check, finding in case.findings.items())


def verdicts(summary: pd.DataFrame, limits: Checks) -> pd.DataFrame:
    """Return the table of verdicts.csv, with a row for each case. The arguments are those of `judged`."""
    lines = []
    for case in judged(summary, limits):
        labels = [case.experiment, case.case, " ".join(f"{level:g}" for level in case.levels if level) or "0"]
        remedies = ". ".join(dict.fromkeys(capitalised(check.remedy) for check in case.findings))
        lines.append([*labels, case.verdict, _reasons(case), *case.claim, remedies, case.estimator])
    return pd.DataFrame(lines, columns=COLUMNS)


def announcement(table: pd.DataFrame) -> str:
    """Write a table of verdicts as the text of verdicts.txt."""
    labels, lines = table["experiment"] + "/" + table["case"], ["Verdicts"]
    for row, label in zip(table.itertuples(), labels.str.ljust(labels.str.len().max()), strict=True):
        claim = "no claim" if row.claim == "none" else row.claim
        estimator = WORDS.get(row.evidence, "")
        source = "" if estimator in row.statement else f" (from {estimator})"
        lines.append(f"  {row.verdict}  {label}  {claim}: {row.statement}{source}")
        if row.reasons:
            lines += [f"{INDENT}why: {row.reasons}", f"{INDENT}remedy: {row.remedies}"]
    return "\n".join([*lines, ""])


def cautions(summary: pd.DataFrame, limits: Checks) -> list[str]:
    """Return a line for each reason why the figures of a case that does not fail may show no EPR."""
    lines = []
    for case in judged(summary, limits):
        name = f"“{case.experiment}”"
        if finding := case.findings.get(convergence.no_signal):
            lines.append(f"{capitalised(case.without_signal)} for {name}: {finding}. What is drawn may be noise.")
        if finding := case.findings.get(observed.lags):
            lines.append(f"For {name} this is irreversibility at one lag, and no EPR: {finding}.")
        for finding in filter(None, map(case.findings.get, artefacts.OTHER_CAUSES)):
            lines.append(f"For {name} what is drawn may be an artefact of the recording: {finding}.")
    return lines


# ----- the answer for an experiment


def _rate_unit(is_per_particle: bool, time_unit: str) -> str:
    return f"k_B per particle and {time_unit}" if is_per_particle else f"k_B per {time_unit}"


class Answer(NamedTuple):
    """An experiment's EPR or its bound, and how far to trust it, for the console and the page."""

    featured: Judged  # the case that the number belongs to
    others: list[Judged]
    quantity: str
    number: str  # with its standard error; empty if there is none
    meaning: str

    @property
    def is_cross_fitted(self) -> bool:
        return is_cross_fitted(self.featured.rows)

    @property
    def is_per_particle(self) -> bool:
        return "whole_system" not in self.featured.rows

    @property
    def unit(self) -> str:
        return _rate_unit(self.is_per_particle, self.featured.time_unit)

    @property
    def sentence(self) -> str:
        """The result as one plain sentence."""
        motion = self.featured.common_motion
        rate = f"{self.number} {self.unit}{motion}"
        match self.featured.outcome:
            case Outcome.FAILED:
                return NO_RESULT
            case Outcome.EQUILIBRIUM | Outcome.MEASURED:
                return f"This system produces {rate}."
            case Outcome.UNDETECTED if self.featured.without_signal == TOO_NOISY:
                return f"{capitalised(TOO_NOISY)}."
            case Outcome.UNDETECTED:
                return f"No entropy production was detected{motion}: the recording could as well run backwards."
            case Outcome.ARTEFACT:
                return f"The recording is irreversible by {rate}, but the system itself may not be."
            case Outcome.ONE_LAG:
                return f"The frames are irreversible by {rate}, but that number depends on the frame rate."
        return f"This system produces at least {rate}."

    @property
    def details(self) -> list[str]:
        """Further sentences on a bound from the basis, and on a unit of time that is only a count."""
        sentences = list(_details(self.featured)) if self.number and self.is_cross_fitted else []
        if self.number and (unit := self.featured.time_unit) in COUNTED:
            sentences.append(
                f"The file states no time, so rates are per {unit}. --dt or data.dt gives the time of one."
            )
        return sentences

    @property
    def other_verdicts(self) -> str:
        counts = Counter(case.verdict for case in self.others)
        return ", ".join(f"{counts[verdict]} {verdict}" for verdict in ("pass", "warn", "fail") if counts[verdict])


def _details(case: Judged) -> Iterator[str]:
    rows, p = case.rows, case.rows["p_reversible"].value
    p_value = f"p = {p:.2g}" if p >= LEAST_P else f"p < {LEAST_P}"
    yield f"Detailed balance {'is rejected' if p < IRREVERSIBLE else 'is not rejected'} ({p_value})."
    if case.outcome is not Outcome.UNDETECTED:
        if "epr_estimate" in rows:
            yield f"Extrapolated to zero lag, the EPR is about {with_error(rows['epr_estimate'])}; that is no bound."
        if rows["epr_bound_whole"].value > ALONE * rows["epr_bound"].value:
            yield f"All particles together give {with_error(rows['epr_bound_whole'])} k_B per {case.time_unit}."
    common = rows.get("epr_common_motion")
    if common and is_irreversible({"epr_bound": common, "p_reversible": rows["p_common_motion"]}):
        yield f"The particles' common motion on its own is irreversible by {with_error(common)} per particle."
        if not artefacts.exceeds_the_usual_share(rows):
            yield "Independent swimmers that keep their direction could give as much."
    if "stated_diffusion_used" in rows:
        yield "The bound rests on the stated diffusion coefficient, which tightens it."
    if gain := rows.get("epr_gain_of_network"):
        is_kept = gain.value > gain.stderr
        yield f"A network added {with_error(gain)} to the bound." if is_kept else "A network found nothing more."
    if "refining_may_pay" in rows and not any(check in case.findings for check in artefacts.OTHER_CAUSES):
        yield f"Much of the current is nonlinear, so {REFINING}."


def _in_words(case: Judged) -> tuple[str, str, str]:
    """Return the `quantity`, `number` and `meaning` of an answer."""
    if case.outcome is Outcome.FAILED:
        return "No result", "", NO_RESULT
    rows, source = case.rows, WORDS.get(case.estimator, "the frames")
    if case.outcome is Outcome.EQUILIBRIUM:
        return "EPR", "0", f"This system is at equilibrium. The learned fields give {with_error(rows['epr_learned'])}."
    if case.outcome is Outcome.MEASURED:
        share = with_error(rows["explained_share"])
        meaning = f"Measured from {source}, without the model. The pictures hold a share of {share} of it."
        return "EPR", with_error(rows["epr_exact"]), meaning
    bound = with_error(rows["epr_bound"])
    match case.outcome:
        case Outcome.UNDETECTED:
            meaning = "That does not prove that the system is in equilibrium."
            return f"{capitalised(case.without_signal)}; the bound is", bound, meaning
        case Outcome.ARTEFACT:
            return "Irreversibility of the recording", bound, "Time has a direction here, but it may be an artefact."
        case Outcome.ONE_LAG:
            lag = rows["frame_interval"].value
            return f"Irreversibility at the lag {lag:.3g}", bound, "Time has a direction here, but this is no EPR."
    part = "" if "epr_bound_x" in rows or "epr_bound_p" in rows else ", for the orientations alone"
    blur = f", with positions blurred by σ_x = {case.resolution:g}" if case.resolution else ""
    return "EPR at least", bound, f"A lower bound from {source}{part}{blur}. The true value may be far higher."


def answers(cases: Sequence[Judged], featured: Mapping[str, str]) -> list[Answer]:
    """Return each experiment's answer. `featured` names the case that stands for each experiment."""

    def others(case: Judged) -> list[Judged]:
        return [other for other in cases if other.experiment == case.experiment and other is not case]

    return [Answer(case, others(case), *_in_words(case)) for case in cases if featured[case.experiment] == case.case]


def headlines(results: Sequence[Answer]) -> str:
    """Write the answers as the text of headlines.txt, which ends a run."""
    labels = [f"{answer.featured.experiment}/{answer.featured.case}" for answer in results]
    time_units = {answer.featured.time_unit for answer in results}
    shared_unit = time_units.pop() if len(time_units) == 1 else UNNAMED
    lines = [f"Results, in {_rate_unit(any(answer.is_per_particle for answer in results), shared_unit)}"]
    for answer, label in zip(results, labels, strict=True):
        case, words = answer.featured, answer.quantity
        if answer.number:
            per = "" if case.time_unit == shared_unit else f" per {case.time_unit}"
            whose = "" if answer.is_per_particle else " for the whole system"
            words += f" {answer.number}{per}{_at_resolution(case.resolution)}{whose}{case.common_motion}"
        lines.append(f"  {case.verdict}  {label.ljust(max(map(len, labels)))}  {words}")
        lines += [INDENT + sentence for sentence in answer.details]
    return "\n".join([*lines, ""])


# ----- files


def alerts_of(tables: Sequence[str], limits: Checks) -> tuple[list[str], list[str]]:
    """Return the failures and the cautions that a figure must carry, given the paths of its cases' summaries."""
    summary = read_table(tables)
    failures = [
        f"Verdict for {case.experiment}: fail. Do not use this figure: {_reasons(case)}."
        for case in judged(summary, limits)
        if case.verdict == "fail"
    ]
    return failures, cautions(summary, limits)


def write_verdicts(
    tables: Sequence[str],
    limits: Checks,
    references: Mapping[str, str],
    featured: Mapping[str, str],
    outputs: Sequence[str],
) -> None:
    """Join the summaries of all cases, judge them, and write the results of a run.

    Parameters
    ----------
    tables
        The paths of the cases' summaries.
    limits
        The config's section `checks`.
    references
        For a case `<experiment>/<case>` that a model is transferred to, the case that its gain is compared with.
    featured
        For each experiment, the case that stands for it.
    outputs
        The paths of summary.csv, verdicts.csv, verdicts.txt and headlines.txt.
    """
    summary_path, table_path, text_path, headlines_path = outputs
    summary = with_retained_gain(read_table(tables), references)
    table = verdicts(summary, limits)
    write_table(summary, summary_path)
    write_table(table, table_path)
    write_text(text_path, announcement(table))
    write_text(headlines_path, headlines(answers(judged(summary, limits), featured)))
