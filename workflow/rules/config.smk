# Reads and checks the config.

import sys
from pathlib import Path

ROOT = Path(workflow.main_snakefile).parent.resolve()
if (ROOT / "workflow" / "eprflow").is_dir():  # a checkout runs its own code
    sys.path.insert(0, str(ROOT / "workflow"))

import eprflow
from eprflow.config import budget, figures, loading
from eprflow.config.plan import Plan


def read_plan():
    """The working directory's config.yaml, or else the workflow's, under the preset and the overrides."""
    overlays = [path.resolve() for path in workflow.overwrite_configfiles]
    own = Path("config.yaml").resolve()
    base = own if own.exists() and own not in overlays else ROOT / "config.yaml"
    try:
        settings = loading.load([base, *overlays], workflow.config_settings.config, ROOT / "workflow" / "presets")
        plan = Plan(settings)
        budget.require_within_limits(plan)
        return plan, figures.figures(plan)
    except eprflow.EprflowError as error:
        print("The config is not valid:", *str(error).splitlines(), sep="\n  ", file=sys.stderr)
        sys.exit(1)


PLAN, FIGURES = read_plan()
SETTINGS, MOVIES = PLAN.settings, figures.movies(PLAN)

# What scripts need to know but must never be rerun for.
config.clear()
config.update(SETTINGS.model_dump(mode="json"), package=str(Path(eprflow.__file__).parent))
