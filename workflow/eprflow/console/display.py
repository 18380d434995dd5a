"""The state of a run on a terminal, redrawn in place; or elsewhere as a few plain lines."""

from typing import IO, NamedTuple, Protocol

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

MOST_JOBS = 8  # that are listed
FIRST_LINE, SLOWEST_LINES = 30.0, 300.0  # seconds; the time between plain lines grows from the one to the other
BAR_WIDTH = 24


class Running(NamedTuple):
    label: str
    seconds: float
    share: float | None


class Overview(NamedTuple):
    done: int
    total: int
    spent: float
    left: float | None  # None while there is nothing to judge by
    running: list[Running]

    @property
    def share(self) -> float:
        """Of the time, since jobs differ a thousandfold in length."""
        return self.spent / (self.spent + self.left) if self.left else 0.0

    @property
    def words(self) -> str:
        left = "" if self.left is None else f", {roughly(self.left)} left"
        return f"{self.done} of {self.total} jobs done, {clock(self.spent)} spent{left}"


def clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{rest:02}" if hours else f"{minutes}:{rest:02}"


def roughly(seconds: float) -> str:
    """No more digits than a forecast has."""
    minutes = seconds / 60
    if minutes < 1:
        return "under a minute"
    if minutes < 90:
        step = 1 if minutes < 20 else 5
        return f"about {step * round(minutes / step)} min"
    return f"about {round(minutes / 30) / 2:g} h"


def printable(text: str) -> str:
    """Text from a user's file may hold control characters, which a terminal would obey."""
    return "".join(character if character.isprintable() or character == "\n" else "?" for character in text)


class Display(Protocol):
    def show(self, overview: Overview) -> None: ...
    def say(self, text: str, colour: str = "") -> None: ...
    def close(self) -> None: ...


class Lines:
    def __init__(self, stream: IO[str]) -> None:
        self.stream, self.due = stream, FIRST_LINE

    def show(self, overview: Overview) -> None:
        if overview.spent >= self.due:
            self.due = overview.spent + min(max(overview.spent / 2, FIRST_LINE), SLOWEST_LINES)
            names = ", ".join(job.label for job in overview.running[:MOST_JOBS])
            self.say(overview.words + (f"; running {names}" if names else ""))

    def say(self, text: str, colour: str = "") -> None:
        print(printable(text), file=self.stream, flush=True)

    def close(self) -> None:
        pass


class Panel:
    def __init__(self, console: Console) -> None:
        self.console = console
        options = {"auto_refresh": False, "transient": True, "redirect_stdout": False, "redirect_stderr": False}
        self.live = Live(console=console, **options)  # type: ignore[arg-type]

    def show(self, overview: Overview) -> None:
        whole = Table.grid(padding=(0, 2))
        whole.add_row(ProgressBar(1, overview.share, BAR_WIDTH), Text(overview.words, no_wrap=True))
        jobs = Table.grid(padding=(0, 2))
        for justify in ("left", "right", "right"):
            jobs.add_column(justify=justify, no_wrap=True)
        for job in overview.running[:MOST_JOBS]:
            share = "" if job.share is None else f"{job.share:.0%}"
            jobs.add_row(Text(f"  {printable(job.label)}"), Text(clock(job.seconds), "dim"), share)
        if hidden := overview.running[MOST_JOBS:]:
            jobs.add_row(Text(f"  and {len(hidden)} more", "dim"))
        self.live.start()
        self.console.show_cursor()  # nobody would bring it back after a kill
        self.live.update(Group(whole, jobs), refresh=True)

    def say(self, text: str, colour: str = "") -> None:
        self.console.print(Text(printable(text), colour), soft_wrap=True)

    def close(self) -> None:
        self.live.stop()


def on(stream: IO[str], colours: bool = True) -> Display:
    console = Console(file=stream, no_color=None if colours else True)
    return Panel(console) if stream.isatty() and not console.is_dumb_terminal else Lines(stream)
