"""How long a run will still take.

Each job comes with a rough cost. The jobs that have run, or are running, say how far off those costs are on this
machine, rule by rule. What is left is then played through as the scheduler would run it.
"""

import dataclasses
import heapq
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable

TELLING_SHARE, TELLING_SECONDS = 0.03, 5.0  # the progress from which a job's own pace is trusted
PRIOR_SECONDS = 20.0  # the weight of the rough costs, against that of the work which was timed
OVERDUE = 0.2  # a job that is past its time, and reports nothing, is given this share of its age more


@dataclasses.dataclass(eq=False)
class Task:
    rule: str
    label: str
    estimate: Callable[[], float]  # of its seconds, roughly; it may improve once the task's inputs exist
    log: str | None = None
    after: Collection[Hashable] = ()  # the keys of the tasks that it waits for
    priority: float = 0
    started: float | None = None
    ended: float | None = None
    failed: bool = False
    first_report: tuple[float, float] | None = None  # a time and a share, from which its pace is measured
    last_report: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        self.cost = self.estimate()

    @property
    def running(self) -> bool:
        return self.started is not None and self.ended is None

    @property
    def share(self) -> float | None:
        return self.last_report[1] if self.last_report else None

    def start(self, now: float) -> None:
        self.started, self.ended, self.failed = now, None, False
        self.first_report = self.last_report = None

    def report(self, now: float, share: float) -> None:
        if share != self.share:
            self.first_report, self.last_report = self.first_report or (now, share), (now, share)

    def end_at_own_pace(self) -> float | None:
        """Starting, compiling and resuming come before the first report, and so do not distort the pace."""
        if not (self.first_report and self.last_report):
            return None
        (then, before), (latest, share) = self.first_report, self.last_report
        if share - before < TELLING_SHARE or latest - then < TELLING_SECONDS:
            return None
        return latest + (1 - share) * (latest - then) / (share - before)


Tasks = dict[Hashable, Task]


def _corrections(tasks: Tasks) -> dict[str, float]:
    """Real over rough seconds, for each rule. One of which little has run leans on the others."""
    real: dict[str, float] = defaultdict(float)
    rough: dict[str, float] = defaultdict(float)
    for task in tasks.values():
        end = task.ended or task.end_at_own_pace()
        if task.started is not None and end is not None and not task.failed:
            real[task.rule] += end - task.started
            rough[task.rule] += task.cost
    overall = (sum(real.values()) + PRIOR_SECONDS) / (sum(rough.values()) + PRIOR_SECONDS)
    rules = {task.rule for task in tasks.values()}
    return {rule: (real[rule] + overall * PRIOR_SECONDS) / (rough[rule] + PRIOR_SECONDS) for rule in rules}


def _remaining(tasks: Tasks, now: float) -> dict[Hashable, float]:
    """Seconds, for each task that has not ended."""
    corrections, left = _corrections(tasks), {}
    for key, task in tasks.items():
        expected = task.cost * corrections[task.rule]
        if task.started is None:
            left[key] = expected
        elif task.running and (end := task.end_at_own_pace()):
            left[key] = max(end - now, 1.0)
        elif task.running:
            age = now - task.started
            left[key] = max(expected - age, OVERDUE * age)
    return left


def seconds_left(tasks: Tasks, slots: int, now: float) -> float:
    """With at most `slots` tasks at a time, each started once those before it have ended, the most urgent first."""
    left = _remaining(tasks, now)
    order = {key: number for number, key in enumerate(left)}
    ends = [(seconds, order[key], key) for key, seconds in left.items() if tasks[key].running]
    waiting = sorted((key for key in left if not tasks[key].running), key=lambda key: -tasks[key].priority)
    unfinished, clock = set(left), 0.0
    heapq.heapify(ends)
    while True:
        ready = [key for key in waiting if unfinished.isdisjoint(tasks[key].after)]
        for key in ready[: max(slots - len(ends), 0)]:
            waiting.remove(key)
            heapq.heappush(ends, (clock + left[key], order[key], key))
        if not ends:
            return clock
        clock, _, key = heapq.heappop(ends)
        unfinished.remove(key)


def timed_seconds(tasks: Tasks, now: float) -> float:
    """How long the run has been working."""
    return now - min((task.started for task in tasks.values() if task.started is not None), default=now)
