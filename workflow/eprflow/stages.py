"""The stages on the way from a file to the page, each as a function of its job.

    import → train → refit → evaluate, bound → summarise → gather; and map, profile → draw, clips → page

The workflow's scripts call them, and so does `eprflow analyse`. Each imports what it needs only when it runs, since a
rule's environment holds only that rule's libraries.
"""

import functools
import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from eprflow import progress
from eprflow.config.budget import clip_frames
from eprflow.config.data import Data
from eprflow.config.jobs import Job
from eprflow.config.stages import Checks, Evaluation, Maps, Model, Split, Style, Training, Viewer
from eprflow.physics.systems.custom import drift_argument
from eprflow.provenance.generations import prefer_kept_equal
from eprflow.storage.atomic import read_card, write_text
from eprflow.storage.sources import Limit
from eprflow.storage.stores import open_store, write_store
from eprflow.storage.tables import read_losses, read_table, write_table
from eprflow.storage.trajectories import Region, shown, split, system_of
from eprflow.storage.workspace import Workspace

if TYPE_CHECKING:
    import xarray as xr

    from eprflow.plotting.banner import Alerts


def user_code(job: Job, attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the argument that gives a custom system its drift. Other systems need none."""
    return drift_argument(attributes, job.sources)


def model_and_frames(job: Job) -> tuple[Any, "xr.Dataset", Region]:
    """Return the job's model, its trajectory, and the frames that the model may be scored on."""
    from eprflow.evaluation.loading import load_model

    trajectory = open_store(job.inputs["trajectory"])
    return load_model(job.inputs["model"]), trajectory, shown(trajectory, Split(**job.setting("split")))


def import_case(job: Job) -> None:
    """Read the user's files into a trajectory store."""
    from eprflow.reading.importing import import_data

    limit = Limit(job.import_gb, "limits.import_gb")
    import_data(Data(**job.setting("data")), job.setting("attributes"), job.outputs[0], limit)
    prefer_kept_equal(job)


def train_model(job: Job) -> None:
    """Solve for a basis's weights, train a network, or do both."""
    from eprflow.learning.fitting import fit_model

    stores = [open_store(path) for path in job.inputs["trajectories"]]
    training = Training(**job.setting("training"))
    fit_model(
        stores,
        Split(**job.setting("split")),
        Model(**job.setting("model")),
        training,
        job.setting("seed"),
        job.outputs[0],
        job.checkpoint_seconds,
        next(iter(job.inputs.get("start", ())), training.start_from),
        job.threads,
        **user_code(job, stores[0].attrs),
    )


def refit(job: Job) -> None:
    """Write the fields of a transferred model, and then solve for its last layer on the case's training frames."""
    from eprflow.evaluation.datasets import write_held_out
    from eprflow.learning.refitting import refit_network

    model, trajectory, held_out = model_and_frames(job)
    (folder, fields, samples), evaluation = job.outputs, Evaluation(**job.setting("evaluation"))
    with progress.part(0, 0.5):
        write_held_out(model, trajectory, held_out, evaluation, samples, fields, job.setting("pictured"))
    division = Split(**job.setting("split"))
    training, seed = split(trajectory, division)[0], trajectory.attrs["seed"]
    with progress.part(0.5, 1):
        refitted = refit_network(model, trajectory, training, division.gap, evaluation.resolutions, seed=seed)
    workspace = Workspace(folder)
    refitted.save(workspace.draft)
    workspace.publish()


def evaluate_case(job: Job) -> None:
    """Write the current velocity and the local EPR of each particle in held-out frames."""
    from eprflow.evaluation.datasets import write_held_out

    model, trajectory, frames = model_and_frames(job)
    (fields, samples), settings = job.outputs, Evaluation(**job.setting("evaluation"))
    write_held_out(model, trajectory, frames, settings, samples, fields, **user_code(job, trajectory.attrs))


def bound_case(job: Job) -> None:
    """Measure the lower bound on the EPR of a system whose forces are unknown."""
    from eprflow.evaluation.bounds import explained

    write_store(explained(*model_and_frames(job)), job.outputs[0])


def summarise_case(job: Job) -> None:
    """Write one case's numbers, with the tests of their assumptions."""
    from eprflow.checks.summary import summarise, summarise_observed, with_transferred

    opened = {name: open_store(path) for name, path in job.inputs.items() if name != "model"}
    trajectory, samples = opened["trajectory"], opened["samples"]
    system = system_of(trajectory, **user_code(job, trajectory.attrs))
    if system.observed:
        table, statistics = summarise_observed(system, trajectory, samples, opened["explained"])
    else:
        card, losses = read_card(job.inputs["model"]), read_losses(job.inputs["model"])
        table, statistics = summarise(system, trajectory, samples, opened["fields"], card, opened.get("exact"), losses)
    if "transferred" in opened:
        table = with_transferred(table, system, opened["transferred"])
    write_table(table, job.outputs[0])
    write_store(statistics, job.outputs[1])


def gather(job: Job) -> None:
    """Join the cases' numbers, and pass a verdict on each case."""
    from eprflow.checks.verdicts import write_verdicts

    limits = Checks(**job.setting("checks"))
    write_verdicts(job.inputs["tables"], limits, job.setting("references"), job.setting("featured"), list(job.outputs))


def map_case(job: Job) -> None:
    """Average the fields over the cells of a grid."""
    from eprflow.aggregation.maps import make_maps

    write_store(make_maps(open_store(job.inputs["samples"]), Maps(**job.setting("maps"))), job.outputs[0])


def profile_case(job: Job) -> None:
    """Average the fields against the radius, the local packing or the distance to an interface."""
    from eprflow.aggregation import shells
    from eprflow.aggregation.profiles import make_profiles

    samples = open_store(job.inputs["samples"])
    profiles = make_profiles(samples)
    if shells.have_limits(samples):
        profiles = profiles.assign(shells.divergence_limits(system_of(samples), samples))
    write_store(profiles, job.outputs[0])


def shown_and_alerts(job: Job) -> tuple[dict[str, Any], "Alerts | None"]:
    """Return the inputs that a picture shows, and the warnings that it must carry."""
    from eprflow.checks.verdicts import alerts_of
    from eprflow.plotting.banner import Alerts

    inputs = dict(job.inputs)
    judged = inputs.pop("judged", [])
    return inputs, Alerts(*alerts_of(judged, Checks(**job.setting("tolerance")))) if judged else None


def draw(job: Job) -> None:
    """Draw one figure."""
    from eprflow.plotting.render import render_figure

    (inputs, alerts), style = shown_and_alerts(job), Style(**job.setting("style"))
    render_figure(job.setting("drawer"), inputs, job.setting("options"), style, list(job.outputs), alerts)


def clips(job: Job) -> None:
    """Evaluate consecutive frames of each of an experiment's cases, for the page's viewer."""
    from eprflow.evaluation.clips import write_clip
    from eprflow.evaluation.loading import load_model

    cases, frames = job.setting("cases"), Viewer(**job.setting("viewer")).frames
    trajectories = [open_store(path) for path in job.inputs["trajectories"]]
    models = map(functools.cache(load_model), job.inputs["models"])
    sizes = [trajectory.sizes["particle"] for trajectory in trajectories]
    work = [n * clip_frames(n, frames) * max(len(case["resolutions"]), 1) for n, case in zip(sizes, cases, strict=True)]
    spans = itertools.pairwise(done / sum(work) for done in itertools.accumulate(work, initial=0))
    workspace = Workspace(job.outputs[0])
    for case, trajectory, model, span in zip(cases, trajectories, models, spans, strict=True):
        held_out, path = shown(trajectory, Split(**case["split"])), workspace.draft / f"{case['case']}.zarr"
        with progress.part(*span):
            write_clip(model, trajectory, held_out, frames, case["resolutions"], path)
    workspace.publish()


def page(job: Job) -> None:
    """Put the answers, the viewer, the figures and the settings into one HTML file."""
    from eprflow.page import building

    captioned = zip(job.inputs["figures"], job.setting("captions"), strict=True)
    pictures = [building.Picture(path, *about) for path, about in captioned]
    viewed = [building.Viewed(*case) for case in job.setting("viewed")]
    summary = read_table([job.inputs["summary"]])
    write_text(
        job.outputs[0], building.page(summary, job.setting("featured"), pictures, viewed, job.setting("settings"))
    )
