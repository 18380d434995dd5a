"""Each experiment's answer in a line: the EPR or its bound, and how far to trust it."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from eprflow.checks import convergence, verdicts
from eprflow.checks.verdicts import Judged, finest
from eprflow.estimates import IRREVERSIBLE, Rows, is_cross_fitted, is_irreversible, with_error
from eprflow.estimators import WORDS

UNIT, UNIT_OF_A_SERIES = "k_B per particle and unit of time", "k_B per unit of time"
ALONE = 1.001  # the mean number of particles, up to which the whole system is a single one
LEAST_P = 0.001  # the smallest p-value that is written out
NO_RESULT = "The frames contradict a premise, so the numbers and pictures mean nothing."


class Answer(NamedTuple):
    featured: Judged  # the case that the number is for
    others: list[Judged]
    quantity: str
    number: str  # with its standard error; empty if there is none to give
    meaning: str

    @property
    def _rows(self) -> Rows:
        return finest(self.featured.levels)[1]

    @property
    def is_cross_fitted(self) -> bool:
        return is_cross_fitted(self._rows)

    @property
    def unit(self) -> str:
        return UNIT_OF_A_SERIES if "whole_system" in self._rows else UNIT

    @property
    def sentence(self) -> str:
        """The result as one plain sentence."""
        rows, found, rate = self._rows, self.featured.found, f"{self.number} {self.unit}"
        motion = f", {words}" if (words := verdicts.motion_counted(rows)) else ""
        if not self.number:
            return NO_RESULT
        if self.quantity == "EPR":
            return f"This system produces {rate}."
        if convergence.no_signal in found and verdicts.nothing_found(rows) == verdicts.TOO_NOISY:
            return f"{verdicts.capitalised(verdicts.TOO_NOISY)}."
        if convergence.no_signal in found:
            return f"No entropy production was detected{motion}: the recording could as well run backwards."
        if verdicts.may_be_an_artefact(found):
            return f"The recording is irreversible by {rate}{motion}, but the system itself may not be."
        if verdicts.depends_on_the_lag(rows, found):
            return f"The frames are irreversible by {rate}{motion}, but that number depends on the frame rate."
        return f"This system produces at least {rate}{motion}."

    @property
    def details(self) -> list[str]:
        """Further sentences on a bound from the basis."""
        return list(_details(self._rows, self.featured)) if self.number and self.is_cross_fitted else []

    @property
    def other_verdicts(self) -> str:
        counts = Counter(own.verdict for own in self.others)
        return ", ".join(f"{counts[verdict]} {verdict}" for verdict in ("pass", "warn", "fail") if counts[verdict])


def _details(rows: Rows, case: Judged) -> Iterator[str]:
    p_reversible, common = rows["p_reversible"].value, rows.get("epr_common_motion")
    outcome = "is rejected" if p_reversible < IRREVERSIBLE else "is not rejected"
    yield f"Detailed balance {outcome} (p {f'= {p_reversible:.2g}' if p_reversible >= LEAST_P else f'< {LEAST_P}'})."
    if convergence.no_signal not in case.found:
        if "epr_estimate" in rows:
            yield f"Carried to zero lag, the rate is about {with_error(rows['epr_estimate'])}; that is no bound."
        if rows["epr_bound_whole"].value > ALONE * rows["epr_bound"].value:
            yield f"All particles together give {with_error(rows['epr_bound_whole'])} {UNIT_OF_A_SERIES}."
    if common and is_irreversible({"epr_bound": common, "p_reversible": rows["p_common_motion"]}):
        yield f"The particles' common motion on its own is irreversible by {with_error(common)} per particle."
    if "stated_diffusion_used" in rows:
        yield "The bound rests on the stated diffusion coefficient, which tightens it."
    if gain := rows.get("epr_gain_of_network"):
        is_kept = gain.value > gain.stderr
        yield f"A network added {with_error(gain)} to the bound." if is_kept else "A network found nothing more."
    if "refining_may_pay" in rows and not verdicts.may_be_an_artefact(case.found):
        yield f"Much of the current is nonlinear, so {verdicts.REFINING}."


def _in_words(case: Judged) -> tuple[str, str, str]:
    if case.verdict == "fail":
        return "No result", "", NO_RESULT
    (level, rows), source = finest(case.levels), WORDS.get(case.evidence, "the frames")
    if convergence.at_equilibrium(rows):
        found = with_error(rows["epr_learned"])
        return "EPR", "0", f"This system is at equilibrium. The learned fields give {found}."
    if "epr_exact" in rows and "explained_share" in rows:
        share = with_error(rows["explained_share"])
        meaning = f"Measured from {source}, without the model. The pictures hold a share of {share} of it."
        return "EPR", with_error(rows["epr_exact"]), meaning
    bound = with_error(rows["epr_bound"])
    if convergence.no_signal in case.found:
        found = verdicts.capitalised(verdicts.nothing_found(rows))
        return f"{found}; the bound is", bound, "That does not prove that there is none."
    if verdicts.may_be_an_artefact(case.found):
        return "Irreversibility of the recording", bound, "Time has a direction here, but it may be an artefact."
    if verdicts.depends_on_the_lag(rows, case.found):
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
    unit = UNIT if any(answer.unit == UNIT for answer in found) else UNIT_OF_A_SERIES
    lines = [f"Results, in {unit}"]
    for answer, label in zip(found, labels, strict=True):
        level = answer.number and finest(answer.featured.levels)[0]
        words = [answer.quantity, answer.number, f"at σ_x = {level:g}" if level else ""]
        words += ["for the whole system"] if answer.unit != UNIT else []
        motion = verdicts.motion_counted(finest(answer.featured.levels)[1]) if answer.number else ""
        padded = label.ljust(max(map(len, labels)))
        lines.append(
            f"  {answer.featured.verdict}  {padded}  {' '.join(filter(None, words))}{motion and f', {motion}'}"
        )
        lines += [" " * len("  pass  ") + sentence for sentence in answer.details]
    return "\n".join([*lines, ""])
