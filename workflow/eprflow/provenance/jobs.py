"""A job as its provenance sees it."""

import dataclasses
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

RESULTS = Path("results")
RECORDS = "_provenance"  # no experiment can have this name
SOURCES = "sources"  # the parameter that lists a user's own files, which Snakemake would read patterns into


@dataclasses.dataclass(frozen=True)
class Job:
    """Paths start at the working directory. `logs` travel with the outputs, but decide nothing."""

    rule: str
    settings: Mapping[str, str]
    inputs: tuple[Path, ...]
    outputs: tuple[Path, ...]
    logs: tuple[Path, ...] = ()

    @classmethod
    def of(
        cls,
        rule: str,
        params: Mapping[str, Any],
        inputs: Iterable[str],
        outputs: Iterable[str],
        logs: Iterable[str] = (),
    ) -> "Job":
        settings = {name: value for name, value in params.items() if name != SOURCES}
        files = (*inputs, *params.get(SOURCES, ()))
        return cls(rule, settings, *(tuple(Path(str(path)) for path in paths) for paths in (files, outputs, logs)))

    @property
    def record(self) -> Path:
        return RESULTS / RECORDS / f"{self.outputs[0].relative_to(RESULTS)}.json"


def under(root: Path, path: Path) -> Path:
    """The place of a result in another folder that is laid out like results/."""
    return root / path.relative_to(RESULTS)
