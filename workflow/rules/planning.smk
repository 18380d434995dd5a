# Reads and checks the config, and finds the jobs that it implies.

import sys
from pathlib import Path

ROOT = Path(str(workflow.current_basedir)).resolve().parents[1]
if (ROOT / "workflow" / "eprflow").is_dir():  # a checkout runs its own code, even where another copy is installed
    sys.path.insert(0, str(ROOT / "workflow"))
    if "eprflow" in sys.modules and not Path(sys.modules["eprflow"].__file__).resolve().is_relative_to(ROOT):
        for loaded in [name for name in sys.modules if name.partition(".")[0] == "eprflow"]:
            del sys.modules[loaded]

import eprflow
from eprflow import launcher, runtime
from eprflow.config import budget, loading
from eprflow.config.jobs import Jobs
from eprflow.config.plan import Plan

IS_IMPORTED = Path(workflow.basedir).resolve() != ROOT  # by another Snakefile, as a module or with `include`


def read_settings():
    """Start from the working directory's config.yaml, or else the workflow's. Lay the preset and the rest over it."""
    presets, default, local = ROOT / "workflow" / "presets", ROOT / "config.yaml", Path("config.yaml").resolve()
    if IS_IMPORTED:
        return loading.for_importer(config or INVOCATION.overrides, local, default, presets)
    base = local if local.exists() and local not in INVOCATION.overlays else default
    return loading.load([base, *INVOCATION.overlays], INVOCATION.overrides, presets)


runtime.collect_less()
try:
    INVOCATION = launcher.adapt_to(workflow)
except eprflow.EprflowError as error:
    sys.exit(str(error))
try:
    SETTINGS = read_settings()
    PLAN = Plan(SETTINGS)
    budget.require_within_limits(PLAN)
    JOBS = Jobs(PLAN)
except eprflow.EprflowError as error:
    sys.exit("\n  ".join(["The config is not valid:", *str(error).splitlines()]))
FIGURES = JOBS.figures

# A copy, since an importing workflow may have lent its own. Scripts find in it what they must never be rerun for.
config = {**config, **SETTINGS.model_dump(mode="json")}
config["eprflow_setup"] = {
    "package": str(Path(eprflow.__file__).parent),
    "is_local": INVOCATION.is_local,
    "uses_conda": INVOCATION.uses_conda,
    "checkpoint_seconds": SETTINGS.checkpoint_seconds,
    "optimise_code": SETTINGS.optimise_code,
    "import_gb": SETTINGS.limits.import_gb,
}


envvars:
    launcher.FORCED,
