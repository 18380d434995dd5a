import functools
import itertools

from job import param, snakemake

from eprflow import progress
from eprflow.config.budget import clip_frames
from eprflow.config.stages import Split, Viewer
from eprflow.evaluation.clips import write_clip
from eprflow.evaluation.loading import load_model
from eprflow.storage.stores import open_store
from eprflow.storage.trajectories import shown
from eprflow.storage.workspace import Workspace

cases, frames = param("cases"), Viewer(**param("viewer")).frames
trajectories = [open_store(path) for path in snakemake.input.trajectories]
models = map(functools.cache(load_model), snakemake.input.models)
sizes = [trajectory.sizes["particle"] for trajectory in trajectories]
work = [n * clip_frames(n, frames) * max(len(case["resolutions"]), 1) for n, case in zip(sizes, cases, strict=True)]
spans = itertools.pairwise(done / sum(work) for done in itertools.accumulate(work, initial=0))

workspace = Workspace(snakemake.output.clips)
for case, trajectory, model, span in zip(cases, trajectories, models, spans, strict=True):
    held_out, path = shown(trajectory, Split(**case["split"])), workspace.draft / f"{case['case']}.zarr"
    with progress.part(*span):
        write_clip(model, trajectory, held_out, frames, case["resolutions"], path)
workspace.publish()
