# The lookups that the rules share.

import re

from eprflow.config import params as recorded
from eprflow.config.params import PAGE, canonical, clips_of
from eprflow.storage.sources import matching_files


wildcard_constraints:
    experiment="|".join(SETTINGS.active),
    case="[^/]+",
    model="|".join(map(re.escape, PLAN.fits)),
    figure="|".join(FIGURES),


def case_of(wildcards):
    if (wildcards.experiment, wildcards.case) not in PLAN.cases:
        raise ValueError(f"no such case; the config has {', '.join(c.name for c in PLAN.cases_of(wildcards.experiment))}")
    return PLAN.cases[wildcards.experiment, wildcards.case]


def experiment_of(wildcards):
    return SETTINGS.experiments[wildcards.experiment]


def fit_of(wildcards):
    return PLAN.fits[wildcards.model]


def model_of(wildcards):
    return PLAN.fits[case_of(wildcards).model].path


def data_files(wildcards):
    return [str(path) for path in matching_files(experiment_of(wildcards).data.path)]


def stores(name, cases=None):
    return [case.path(name) for case in (PLAN.cases_of() if cases is None else cases)]


def figure_files(experiment=None):
    names = [name for name, picture in FIGURES.items() if experiment in (None, picture.experiment)]
    return expand("results/figures/{name}.{form}", name=names, form=["png", "pdf"])


def experiments_where(imported):
    return "|".join(name for name, e in SETTINGS.active.items() if bool(e.data) == imported) or "(?!)"


def comparison_evaluation(wildcards):
    """What a model outside the main run is scored on."""
    evaluation, fit = case_of(wildcards).evaluation, fit_of(wildcards)
    if fit.role != "comparison":
        return evaluation
    share = max(int(evaluation.snapshots * SETTINGS.comparison.snapshots_share), 1)
    return evaluation.model_copy(update={"snapshots": share, "resolutions": fit.training.resolution})


def retrained_cases():
    return [PLAN.cases[c.experiment, c.name.removesuffix("_retrain")] for c in PLAN.cases_of(roles=("retrain",))]


def score_file(case, fit):
    return f"{case.folder}/scores/{fit.name}.csv"


def exported_fields(wildcards):
    return case_of(wildcards).path("exported" if experiment_of(wildcards).export.frames else "fields")


FEATURED = recorded.featured(PLAN)
EVERYTHING = [*stores("fields"), *stores("maps"), "results/summary.csv", "results/verdicts.csv", *figure_files(), PAGE]
