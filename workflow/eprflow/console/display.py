"""Showing the state of a run: redrawn in place on a terminal, and elsewhere as a few plain lines."""

from typing import IO, NamedTuple

from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from eprflow.console import printable

MOST_JOBS = 8  # that are listed
FIRST_LINE, SLOWEST_LINES = 30.0, 300.0  # seconds; the time between plain lines grows from the one to the other


class Running(NamedTuple):
    label: str
    seconds: float
    share: str  # of its work that the job has done, such as "40%"; empty if it does not say


class Overview(NamedTuple):
    """It foretells no end, since jobs differ a thousandfold in length and machines differ in which are slow."""

    done: int
    total: int
    spent: float
    running: list[Running]

    @property
    def words(self) -> str:
        return f"{self.done} of {self.total} jobs done, {clock(self.spent)} spent"


def clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{rest:02}" if hours else f"{minutes}:{rest:02}"


class Display:
    def __init__(self, stream: IO[str], colours: bool = True) -> None:
        self.console, self.next_line = Console(file=stream, no_color=None if colours else True), FIRST_LINE
        self.redraws = stream.isatty() and not self.console.is_dumb_terminal
        self.live = Live(
            console=self.console, auto_refresh=False, transient=True, redirect_stdout=False, redirect_stderr=False
        )

    def show(self, overview: Overview) -> None:
        if self.redraws:
            self._redraw(overview)
        elif overview.spent >= self.next_line:
            self.next_line = overview.spent + min(max(overview.spent / 2, FIRST_LINE), SLOWEST_LINES)
            names = ", ".join(f"{job.label} {job.share}".strip() for job in overview.running[:MOST_JOBS])
            self.say(overview.words + (f"; running {names}" if names else ""))

    def _redraw(self, overview: Overview) -> None:
        jobs = Table.grid(padding=(0, 2))
        for justify in ("left", "right", "right"):
            jobs.add_column(justify=justify, no_wrap=True)
        for job in overview.running[:MOST_JOBS]:
            jobs.add_row(Text(f"  {printable(job.label)}"), Text(clock(job.seconds), "dim"), job.share)
        if hidden := overview.running[MOST_JOBS:]:
            jobs.add_row(Text(f"  and {len(hidden)} more", "dim"))
        self.live.start()
        self.console.show_cursor()  # nobody would bring the cursor back after a kill
        self.live.update(Group(Text(overview.words), jobs), refresh=True)

    def say(self, text: str, colour: str = "") -> None:
        self.console.print(Text(printable(text), colour if self.redraws else ""), soft_wrap=True)

    def close(self) -> None:
        self.live.stop()
