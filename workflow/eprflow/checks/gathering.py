"""The tables and texts of a whole run, from the summaries of its cases."""

from collections.abc import Mapping, Sequence

from eprflow.checks.answers import answers, headlines
from eprflow.checks.tables import with_retained_gain
from eprflow.checks.verdicts import announcement, cautions, failures, judged, verdicts
from eprflow.config.stages import Checks
from eprflow.storage.atomic import write_text
from eprflow.storage.tables import read_table, write_table


def write_verdicts(
    tables: Sequence[str],
    limits: Checks,
    references: Mapping[str, str],
    featured: Mapping[str, str],
    outputs: Sequence[str],
) -> None:
    """The `outputs` are the joined summary, the verdicts as a table and as text, and the headline numbers."""
    summary_path, table_path, text_path, headlines_path = outputs
    summary = with_retained_gain(read_table(tables), references)
    write_table(summary, summary_path)
    table = verdicts(summary, limits)
    write_table(table, table_path)
    write_text(text_path, announcement(table))
    write_text(headlines_path, headlines(answers(judged(summary, limits), featured)))


def alerts_of(tables: Sequence[str], limits: Checks) -> tuple[list[str], list[str]]:
    """The failures and the cautions that a figure of these cases must carry."""
    summary = read_table(tables)
    return failures(summary, limits), cautions(summary, limits)
