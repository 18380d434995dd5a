"""What each job of the workflow reads, what it writes, and which settings decide its result.

The rules take their inputs and parameters from here, and so does `eprflow analyse`, which runs the same jobs without
Snakemake. A method of `Jobs` has the name of its rule, and takes that rule's wildcards.
"""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from typing import Any

from eprflow.config import figures, params
from eprflow.config.figures import Picture
from eprflow.config.plan import Case, Fit, Plan
from eprflow.errors import EprflowError
from eprflow.storage.sources import matching_files

SUMMARY, VERDICTS, PAGE = "results/summary.csv", "results/verdicts.csv", "results/index.html"
CONCLUSIONS = ("results/verdicts.txt", "results/headlines.txt")  # a run ends by printing them
OPERATIONAL = {"checkpoint_seconds", "limits", "training_gpus", "optimise_code"}  # the settings that decide no result


@dataclasses.dataclass(frozen=True)
class Job:
    """One run of a rule. Paths start at the working directory."""

    rule: str
    inputs: Mapping[str, Any]  # by role, a path or a list of paths
    outputs: Sequence[str]
    settings: Mapping[str, str]  # each as `params.canonical` writes it
    sources: Sequence[str] = ()  # the user's files, which are no inputs because their names may hold braces
    # These decide no result.
    threads: int = 1
    checkpoint_seconds: float = 60.0
    import_gb: float = 20.0

    @property
    def files_read(self) -> list[str]:
        by_role = ([paths] if isinstance(paths, str) else paths for paths in self.inputs.values())
        return [*(str(path) for paths in by_role for path in paths), *self.sources]

    def setting(self, name: str) -> Any:
        return json.loads(self.settings[name])


def stores(name: str, cases: Sequence[Case]) -> list[str]:
    """Return the path of the store `name` for each of these cases."""
    return [case.path(name) for case in cases]


def _summary(case: Case) -> str:
    return f"{case.folder}/summary.csv"


def _score(case: Case, fit: Fit) -> str:
    return f"{case.folder}/scores/{fit.name}.csv"


def _clips(experiment: str) -> str:
    return f"results/{experiment}/clips"


class Jobs:
    """The jobs that a plan implies."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.settings, self.experiments = plan, plan.settings, plan.settings.experiments
        self.figures, self.movies = figures.figures(plan), figures.movies(plan)
        self.featured = {name: plan.featured(name).name for name in self.settings.active}

    def case(self, experiment: str, case: str) -> Case:
        if (experiment, case) not in self.plan.cases:
            known = ", ".join(other.name for other in self.plan.cases_of(experiment))
            raise EprflowError(f"the experiment {experiment} has no case {case}; its cases are {known}")
        return self.plan.cases[experiment, case]

    def figure_files(self, experiment: str | None = None) -> list[str]:
        names = [name for name, picture in self.figures.items() if experiment in (None, picture.experiment)]
        return [f"results/figures/{name}.{form}" for name in names for form in ("png", "pdf")]

    def _job(self, rule: str, inputs: Mapping[str, Any], *outputs: str, **settings: Any) -> Job:
        sources = settings.pop("sources", ())
        return Job(rule, inputs, outputs, {name: params.canonical(value) for name, value in settings.items()}, sources)

    def _with_model(self, case: Case, store: str = "trajectory") -> dict[str, str]:
        return {store: case.path(store), "model": self.plan.model_of(case)}

    # ----- from the data to the summary

    def simulate_case(self, experiment: str, case: str) -> Job:
        c = self.case(experiment, case)
        settings = {"attributes": c.attributes, "simulation": c.simulation}
        return self._job("simulate_case", {}, c.path("trajectory"), sources=c.system.files, **settings)

    def import_case(self, experiment: str, case: str) -> Job:
        c, data = self.case(experiment, case), self.experiments[experiment].data
        assert data is not None
        files = [str(path) for path in (*matching_files(data.path), *data.bond_files)]
        inputs = {"simulated": [path for path in files if path in stores("trajectory", self.plan.cases_of())]}
        settings = {"attributes": c.attributes, "data": params.of_reading(data)}
        return self._job("import_case", inputs, c.path("trajectory"), sources=files, **settings)

    def train_model(self, model: str) -> Job:
        fit = self.plan.fits[model]
        start, first = self.plan.planned_start(fit), fit.cases[0]
        inputs = {"trajectories": stores("trajectory", fit.cases), "start": [start.path] if start else []}
        settings = {"split": first.split, "model": fit.model, "training": fit.training, "seed": fit.seed}
        sources = first.system.files + self.plan.user_start(fit)
        return self._job("train_model", inputs, fit.path, sources=sources, **settings)

    def refit(self, experiment: str, case: str) -> Job:
        c = self.case(experiment, case)
        if not c.is_refitted:
            raise EprflowError(f"{experiment}/{case} is not refitted: only transfer cases with refit_replicas are")
        inputs = {"trajectory": c.path("trajectory"), "model": self.plan.fits[c.model].path}
        outputs = c.refitted_model, c.transferred("fields"), c.transferred("samples")
        pictured = [self.plan.shown_resolution(experiment)] if c.evaluation.resolutions else []
        return self._job("_refit", inputs, *outputs, split=c.split, evaluation=c.evaluation, pictured=pictured)

    def evaluate_case(self, experiment: str, case: str) -> Job:
        c = self.case(experiment, case)
        outputs, settings = (c.path("fields"), c.path("samples")), {"split": c.split, "evaluation": c.evaluation}
        return self._job("evaluate_case", self._with_model(c), *outputs, sources=c.system.files, **settings)

    def bound_case(self, experiment: str, case: str) -> Job:
        c = self.case(experiment, case)
        return self._job("bound_case", self._with_model(c), c.path("explained"), split=c.split)

    def summarise_case(self, experiment: str, case: str) -> Job:
        c = self.case(experiment, case)
        needed = ["trajectory", "samples", "fields"]
        needed += ["exact"] if c.physics.family == "ring" else []
        needed += ["explained"] if c.physics.observed else []
        inputs = {name: c.path(name) for name in needed} | self._with_model(c)
        inputs |= {"transferred": c.transferred("samples")} if c.is_refitted else {}
        return self._job("summarise_case", inputs, _summary(c), c.path("statistics"), sources=c.system.files)

    def gather(self) -> Job:
        inputs = {"tables": [_summary(case) for case in self.plan.cases_of()]}
        settings = {"checks": self.settings.checks, "references": self.plan.references, "featured": self.featured}
        return self._job("gather", inputs, SUMMARY, VERDICTS, *CONCLUSIONS, **settings)

    # ----- from the fields to the page

    def map_case(self, experiment: str, case: str) -> Job:
        c, maps = self.case(experiment, case), self.experiments[experiment].maps
        return self._job("map_case", {"samples": c.path("samples")}, c.path("maps"), maps=maps)

    def profile_case(self, experiment: str, case: str) -> Job:
        c = self.case(experiment, case)
        return self._job("profile_case", {"samples": c.path("samples")}, c.path("profiles"))

    def _picture(self, rule: str, picture: Picture, *outputs: str) -> Job:
        inputs = picture.inputs | {"judged": figures.judged_by(self.plan, picture)}
        tolerance = self.settings.checks.model_dump(include={"premise", "lags"})  # these decide a picture's warnings
        settings = {"drawer": picture.drawer, "options": picture.options, "style": self.settings.figures}
        return self._job(rule, inputs, *outputs, tolerance=tolerance, **settings)

    def draw(self, figure: str) -> Job:
        stem = f"results/figures/{figure}"
        return self._picture("draw", self.figures[figure], f"{stem}.png", f"{stem}.pdf")

    def clips(self, experiment: str) -> Job:
        cases = self.plan.viewed(experiment)
        models = [self.plan.model_of(case) for case in cases]
        played = [{"case": c.name, "split": c.split, "resolutions": self.plan.played_resolutions(c)} for c in cases]
        inputs = {"trajectories": stores("trajectory", cases), "models": models}
        return self._job("_clips", inputs, _clips(experiment), cases=played, viewer=self.experiments[experiment].viewer)

    def page(self) -> Job:
        viewed, active = self.plan.viewed(), self.settings.active
        inputs = {
            "summary": SUMMARY,
            "figures": [f"results/figures/{name}.png" for name in self.figures],
            "fields": stores("fields", viewed),
            "clips": [_clips(name) for name in active if self.plan.viewed(name)],
        }
        experiments = {name: experiment.model_dump(exclude={"export", "movie"}) for name, experiment in active.items()}
        return self._job(
            "_page",
            inputs,
            PAGE,
            featured=self.featured,
            captions=[[picture.experiment, picture.caption] for picture in self.figures.values()],
            viewed=[[c.experiment, c.name, c.path("fields"), f"{_clips(c.experiment)}/{c.name}.zarr"] for c in viewed],
            settings=self.settings.model_dump(exclude=OPERATIONAL) | {"experiments": experiments},
        )

    # ----- what the paper's figures and the movies need

    def ground_truth(self, experiment: str, case: str) -> Job:
        c, grid = self.case(experiment, case), self.experiments[experiment].ground_truth
        return self._job("ground_truth", {}, c.path("exact"), attributes=c.attributes, grid=grid)

    def phase_plane(self, experiment: str, case: str) -> Job:
        c = self.case(experiment, case)
        return self._job("phase_plane", self._with_model(c, "exact"), c.path("plane"))

    def flow_paths(self, experiment: str, case: str) -> Job:
        c, flow = self.case(experiment, case), self.experiments[experiment].flow
        return self._job("flow_paths", self._with_model(c, "fields"), c.path("flow"), flow=flow)

    def attention_rollout(self, experiment: str, case: str) -> Job:
        c = self.case(experiment, case)
        if (transformer := self.plan.attending(c)) is None:
            raise EprflowError(f"no transformer is trained on {experiment}/{case}, so it has no attention to show")
        inputs = {"trajectory": c.path("trajectory"), "model": transformer.path}
        return self._job("attention_rollout", inputs, c.path("attention"))

    def force_curves(self) -> Job:
        return self._job("force_curves", {}, "results/force.zarr", attributes=self.plan.force)

    def movie_frames(self, experiment: str, case: str) -> Job:
        c = self.case(experiment, case)
        settings = {"simulation": c.simulation, "split": c.split, "movie": self.experiments[experiment].movie}
        resolution = self.plan.shown_resolution(experiment)
        return self._job("movie_frames", self._with_model(c), c.path("movie"), resolution=resolution, **settings)

    def film(self, experiment: str) -> Job:
        return self._picture("film", self.movies[experiment], f"results/movies/{experiment}.mp4")

    # ----- exports and the report

    def export_frames(self, experiment: str, case: str) -> Job:
        c = self.case(experiment, case)
        settings = {"export": self.experiments[experiment].export, "resolutions": c.evaluation.resolutions}
        return self._job("_export_frames", self._with_model(c), c.path("exported"), **settings)

    def _export(self, rule: str, case: Case, *suffixes: str) -> Job:
        fields = case.path("exported" if self.experiments[case.experiment].export.frames else "fields")
        return self._job(rule, {"fields": fields}, *(f"{case.folder}/fields.{suffix}" for suffix in suffixes))

    def export_case(self, experiment: str, case: str) -> Job:
        return self._export("export_case", self.case(experiment, case), "xyz", "gsd")

    def export_table(self, experiment: str, case: str) -> Job:
        return self._export("_export_table", self.case(experiment, case), "csv")

    def report_pages(self) -> Job:
        inputs = {"summary": SUMMARY, "verdicts": VERDICTS, "figures": self.figure_files()}
        outputs = [f"results/report/{name}.html" for name in ("summary", "verdicts", "settings", "run_times")]
        return self._job("report_pages", inputs, *outputs, settings=self.settings.model_dump())

    # ----- the studies, which compare models

    def score_model(self, experiment: str, case: str, model: str) -> Job:
        c, fit = self.case(experiment, case), self.plan.fits[model]
        evaluation = c.evaluation
        if fit.role == "comparison":
            snapshots = max(int(evaluation.snapshots * self.settings.comparison.snapshots_share), 1)
            evaluation = evaluation.model_copy(update={"snapshots": snapshots, "resolutions": fit.training.resolution})
        inputs, settings = {"trajectory": c.path("trajectory"), "model": fit.path}, {"evaluation": evaluation}
        return self._job("score_model", inputs, _score(c, fit), sources=c.system.files, split=c.split, **settings)

    def comparison(self) -> Job:
        scores = [_score(fit.cases[0], fit) for fit in self.plan.fitted("comparison")]
        return self._job("comparison", {"scores": scores}, "results/comparison.csv")

    def retrain(self) -> Job:
        feeding = self.plan.cases_of(roles=("retrain",))
        cases = [self.case(case.experiment, case.name.removesuffix("_retrain")) for case in feeding]
        inputs = {
            "transferred": [_summary(case) for case in cases],
            "retrained": list(map(_score, cases, self.plan.fitted("retrain"))),
            "adapted": list(map(_score, cases, self.plan.fitted("adapt"))),
        }
        return self._job("retrain", inputs, "results/retrain.csv")
