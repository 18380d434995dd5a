"""Each experiment's answer in a line: the EPR or its bound, and how far to trust it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from eprflow.checks import convergence, observed
from eprflow.checks.base import with_error
from eprflow.checks.verdicts import Judged, finest
from eprflow.evidence import WORDS

UNIT = "k_B per particle and unit of time"


class Answer(NamedTuple):
    featured: Judged  # the case that the number is for
    others: list[Judged]
    quantity: str
    number: str  # with its standard error; empty if there is none to give
    meaning: str

    @property
    def other_verdicts(self) -> str:
        counts = Counter(own.verdict for own in self.others)
        return ", ".join(f"{counts[verdict]} {verdict}" for verdict in ("pass", "warn", "fail") if counts[verdict])


def _in_words(case: Judged) -> tuple[str, str, str]:
    if case.verdict == "fail":
        return "No result", "", "The frames contradict a premise, so the numbers and pictures mean nothing."
    (level, rows), source = finest(case.levels), WORDS.get(case.evidence, "the frames")
    if convergence.at_equilibrium(rows):
        found = with_error(rows["epr_learned"])
        return "EPR", "0", f"This system is at equilibrium. The learned fields give {found}."
    if "epr_exact" in rows and "explained_share" in rows:
        share = with_error(rows["explained_share"], ".3f")
        meaning = f"Measured from {source}, without the model. The pictures hold a share of {share} of it."
        return "EPR", with_error(rows["epr_exact"], ".4g"), meaning
    bound = with_error(rows["epr_bound"])
    if convergence.no_signal in case.found:
        return "No irreversibility detected; the bound is", bound, "That does not prove that there is none."
    if observed.lags in case.found:
        lag = rows["frame_interval"].value
        return f"Irreversibility at the lag {lag:.3g}", bound, "Time has a direction here, but this is no EPR."
    part = "" if "epr_bound_x" in rows or "epr_bound_p" in rows else ", for the orientations alone"
    blur = f", with positions blurred by σ_x = {level:g}" if level else ""
    return "EPR at least", bound, f"A lower bound from {source}{part}{blur}. The true value may be far higher."


def answers(cases: Sequence[Judged], featured: Mapping[str, str]) -> list[Answer]:
    """`featured` names the case that stands for each experiment."""
    found = []
    for case in cases:
        if featured[case.experiment] == case.case:
            others = [own for own in cases if own.experiment == case.experiment and own is not case]
            found.append(Answer(case, others, *_in_words(case)))
    return found


def headlines(found: Sequence[Answer]) -> str:
    """As they are printed at the end of a run."""
    labels = [f"{answer.featured.experiment}/{answer.featured.case}" for answer in found]
    lines = [f"Results, in {UNIT}"]
    for answer, label in zip(found, labels, strict=True):
        level = answer.number and finest(answer.featured.levels)[0]
        words = [answer.quantity, answer.number, f"at σ_x = {level:g}" if level else ""]
        padded = label.ljust(max(map(len, labels)))
        lines.append(f"  {answer.featured.verdict}  {padded}  {' '.join(filter(None, words))}")
    return "\n".join([*lines, ""])
