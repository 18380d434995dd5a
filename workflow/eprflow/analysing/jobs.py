"""The workflow's jobs for one observed experiment, as plain calls.

Each has the name, the settings and the files of its rule, so Snakemake takes what it leaves for up to date.
"""

import json
import shutil
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import xarray as xr

from eprflow.aggregation.maps import make_maps
from eprflow.aggregation.profiles import make_profiles
from eprflow.analysing.contents import Contents
from eprflow.checks.gathering import alerts_of, write_verdicts
from eprflow.checks.summary import summarise_observed
from eprflow.config import figures, params
from eprflow.config.figures import Picture
from eprflow.config.plan import Case, Plan
from eprflow.config.stages import Checks
from eprflow.evaluation.bounds import explained
from eprflow.evaluation.clips import write_clip
from eprflow.evaluation.datasets import write_held_out
from eprflow.evaluation.loading import load_model
from eprflow.learning.fitting import fit_model
from eprflow.provenance.jobs import SOURCES, Job
from eprflow.provenance.records import prefer_kept_equal
from eprflow.reading.importing import import_data, imported_again
from eprflow.storage.atomic import write_text
from eprflow.storage.sources import Limit, matching_files
from eprflow.storage.stores import open_store, write_store
from eprflow.storage.tables import read_table, write_table
from eprflow.storage.trajectories import Region, shown, system_of
from eprflow.storage.workspace import Workspace

SUMMARY = "results/summary.csv"
VERDICTS = ("results/verdicts.csv", "results/verdicts.txt", "results/headlines.txt")
VERBATIM = (SOURCES, "caption")  # the parameters that the rules do not turn into JSON
APPLIED = {"skip": 0, "stride": 1, "mirrored": False}  # to the frames of a survey, already


class Task(NamedTuple):
    job: Job
    work: Callable[[], object]


def _task(
    rule: str, inputs: Sequence[str], outputs: Sequence[str], work: Callable[[], object], **settings: Any
) -> Task:
    recorded = {name: value if name in VERBATIM else params.canonical(value) for name, value in settings.items()}
    return Task(Job.of(rule, recorded, inputs, outputs), work)


class Jobs:
    """Those of a plan's only case."""

    def __init__(self, plan: Plan, case: Case) -> None:
        self.plan, self.case, self.fit = plan, case, plan.fits[case.model]
        self.settings, self.experiment = plan.settings, plan.settings.experiments[case.experiment]
        self.table = f"{case.folder}/summary.csv"

    def _open(self, store: str) -> xr.Dataset:
        return open_store(self.case.path(store))

    def _fitted(self) -> tuple[Any, xr.Dataset, Region]:
        """The model, the trajectory and the part of it that is shown."""
        trajectory = self._open("trajectory")
        return load_model(self.fit.path), trajectory, shown(trajectory, self.case.split)

    def importing(self, read: Contents | None) -> Task:
        """`read` is what the survey made of the files. With it, they are not parsed a second time."""
        data, attributes, path = self.experiment.data, self.case.attributes, self.case.path("trajectory")
        assert data is not None

        def work() -> None:
            if read is None or not read.is_complete:
                import_data(data, attributes, path, Limit(self.settings.limits.import_gb, "limits.import_gb"))
            elif read.final_store:
                workspace = Workspace(path)
                shutil.copytree(read.final_store, workspace.draft, dirs_exist_ok=True)
                workspace.publish()
            else:
                imported_again(read.as_read, data.model_copy(update=APPLIED), attributes, path)
            prefer_kept_equal(task.job)

        files = matching_files(data.path)
        task = _task(
            "import_case", [], [path], work, attributes=attributes, data=params.of_reading(data), sources=files
        )
        return task

    def to_the_number(self, threads: int) -> Iterator[Task]:
        case, fit, path = self.case, self.fit, self.case.path
        fitted = [path("trajectory"), fit.path]

        def train() -> None:
            fit_model(
                [self._open("trajectory")], case.split, fit.model, fit.training, fit.seed, fit.path, threads=threads
            )

        def evaluate() -> None:
            write_held_out(*self._fitted(), case.evaluation, path("samples"), path("fields"))

        def bound() -> None:
            write_store(explained(*self._fitted()), path("explained"))

        def summarise() -> None:
            trajectory, samples, sums = map(self._open, ("trajectory", "samples", "explained"))
            table, statistics = summarise_observed(system_of(trajectory), trajectory, samples, sums)
            write_table(table, self.table)
            write_store(statistics, path("statistics"))

        checks, references, featured = self.settings.checks, self.plan.references, params.featured(self.plan)

        def gather() -> None:
            write_verdicts([self.table], checks, references, featured, [SUMMARY, *VERDICTS])

        learning = {"split": case.split, "model": fit.model, "training": fit.training, "seed": fit.seed}
        yield _task("train_model", fitted[:1], [fit.path], train, **learning)
        outputs = [path("fields"), path("samples")]
        yield _task("evaluate_case", fitted, outputs, evaluate, split=case.split, evaluation=case.evaluation)
        yield _task("bound_case", fitted, [path("explained")], bound, split=case.split)
        inputs = [path("trajectory"), path("samples"), path("fields"), fit.path, path("explained")]
        yield _task("summarise_case", inputs, [self.table, path("statistics")], summarise)
        judging = {"checks": checks, "references": references, "featured": featured}
        yield _task("gather", [self.table], [SUMMARY, *VERDICTS], gather, **judging)

    def to_the_page(self) -> Iterator[Task]:
        path, pictures = self.case.path, figures.figures(self.plan)

        def maps() -> None:
            write_store(make_maps(self._open("samples"), self.experiment.maps), path("maps"))

        def profiles() -> None:
            write_store(make_profiles(self._open("samples")), path("profiles"))

        yield _task("map_case", [path("samples")], [path("maps")], maps, maps=self.experiment.maps)
        if any(path("profiles") in paths for picture in pictures.values() for paths in picture.inputs.values()):
            yield _task("profile_case", [path("samples")], [path("profiles")], profiles)
        yield from map(self._drawing, pictures.values())
        if self.plan.viewed():
            yield self._clips()
        yield self._page(list(pictures.values()))

    def _drawing(self, picture: Picture) -> Task:
        outputs = [f"results/figures/{picture.name}.{form}" for form in ("png", "pdf")]
        judged = figures.judged_by(self.plan, picture)
        style, tolerance = self.settings.figures, params.tolerance(self.settings)

        def work() -> None:
            from eprflow.plotting import banner, render  # slow to import, and the number comes first

            alerts = banner.Alerts(*alerts_of(judged, Checks(**tolerance))) if judged else None
            render.render_figure(picture.drawer, picture.inputs, picture.options, style, outputs, alerts)

        inputs = [*(path for paths in picture.inputs.values() for path in paths), *judged]
        settings = {"drawer": picture.drawer, "options": picture.options, "style": style}
        return _task("draw", inputs, outputs, work, **settings, tolerance=tolerance, caption=picture.caption)

    def _clips(self) -> Task:
        case, viewer, folder = self.case, self.experiment.viewer, params.clips_of(self.case.experiment)

        def work() -> None:
            workspace = Workspace(folder)
            write_clip(*self._fitted(), viewer.frames, (), workspace.draft / f"{case.name}.zarr")
            workspace.publish()

        inputs, cases = [case.path("trajectory"), self.fit.path], params.clip_settings(self.plan, case.experiment)
        return _task("_clips", inputs, [folder], work, cases=cases, viewer=viewer)

    def _page(self, pictures: Sequence[Picture]) -> Task:
        images = [f"results/figures/{picture.name}.png" for picture in pictures]
        captions = [[picture.experiment, picture.caption] for picture in pictures]
        featured, viewed = params.featured(self.plan), [params.viewed(case) for case in self.plan.viewed()]
        settings = json.loads(params.canonical(params.settings_shown(self.settings)))

        def work() -> None:
            from eprflow.page import building

            embedded = [building.Picture(image, *about) for image, about in zip(images, captions, strict=True)]  # type: ignore[arg-type]
            offered = [building.Viewed(*case) for case in viewed]
            write_text(params.PAGE, building.page(read_table([SUMMARY]), featured, embedded, offered, settings))

        played = [self.case.path("fields"), params.clips_of(self.case.experiment)] if viewed else []
        recorded = {"featured": featured, "captions": captions, "viewed": viewed, "settings": settings}
        return _task("_page", [SUMMARY, *images, *played], [params.PAGE], work, **recorded)
