"""Settings in the form in which jobs record them. The rules and `eprflow analyse` must agree on it to the letter."""

import json
from typing import Any

from eprflow.config.data import Data
from eprflow.config.plan import Case, Plan
from eprflow.config.settings import Settings

OPERATIONAL = {"checkpoint_seconds", "limits", "training_gpus"}  # settings that decide no result
PAGE = "results/index.html"


def canonical(value: Any) -> str:
    """Settings as text that only a change of meaning changes. Defaults are left out, so a new key changes none."""
    return json.dumps(value, sort_keys=True, default=lambda section: section.model_dump(exclude_defaults=True))


def of_reading(data: Data) -> dict[str, Any]:
    """The keys of `data` that decide what is read."""
    return data.model_dump(exclude={"held_out", "gap"}, exclude_defaults=True)


def tolerance(settings: Settings) -> dict[str, float]:
    """The keys of `checks` that decide which warnings a figure carries."""
    return settings.checks.model_dump(include={"premise", "lags"})


def featured(plan: Plan) -> dict[str, str]:
    return {name: plan.featured(name).name for name in plan.settings.active}


def clips_of(experiment: str) -> str:
    return f"results/{experiment}/clips"


def clip_settings(plan: Plan, experiment: str) -> list[dict[str, Any]]:
    return [
        {"case": case.name, "split": case.split, "resolutions": plan.played_resolutions(case)}
        for case in plan.viewed(experiment)
    ]


def viewed(case: Case) -> list[str]:
    """What the page's viewer needs of a case."""
    return [case.experiment, case.name, case.path("fields"), f"{clips_of(case.experiment)}/{case.name}.zarr"]


def settings_shown(settings: Settings) -> dict[str, Any]:
    """The settings that the page lists."""
    hidden = {"export", "movie"}  # the page does not depend on them
    experiments = {name: experiment.model_dump(exclude=hidden) for name, experiment in settings.active.items()}
    return settings.model_dump(exclude=OPERATIONAL) | {"experiments": experiments}
