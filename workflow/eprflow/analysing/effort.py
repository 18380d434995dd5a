"""Which model `analyse` fits, and how much work it spends: a few minutes on one core at most, on any data."""

import dataclasses
import math
from collections.abc import Collection

import numpy as np
import xarray as xr

from eprflow.analysing.contents import Contents, Inferences, Inferred
from eprflow.analysing.request import SERIES, Request
from eprflow.config.stages import BASIS
from eprflow.storage.fields import FEW

SOLVABLE = ("increments", "recorded", "velocities")  # the kinds of evidence that the basis takes
KEYS_OF_THE_BASIS = ("model.kind", "model.refine", "model.common_motion")
PER_STEP = 1024  # particles
MOST_STEPS = {"increments": 2500}  # and where the loss needs a derivative, which costs more:
MOST_WITH_DIVERGENCE, FEWEST_STEPS = 1500, 200
FEWEST_FRAMES = 8  # of which some can be spared for choosing when to stop
PASSES = 30  # over the data, beyond which short ones have nothing more to teach
MAPPED = 300_000  # particle-frames
FEWEST_OF_A_SERIES = 20_000  # frames in its maps, however many channels it has
PER_CELL = 20
PLAYED_OF_FEW = 600  # frames, in which one bead gets somewhere
MOST_WHOLE = 4 * PER_STEP  # particles, up to which a force law is learned from whole frames
MOST_EXACT = 10_000  # particles, up to which a network's exact divergence takes only seconds


def with_network_as_refinement(request: Request, evidence: str | None) -> Request:
    """A network alone would have to divide the steps by one D, which gives no bound. So it refines the basis."""
    kind = request.stated.get("model.kind", BASIS)
    if evidence != "increments" or kind == BASIS:
        return request
    return dataclasses.replace(request, stated={"model.refine": kind} | request.stated | {"model.kind": BASIS})


def mapped_snapshots(trajectory: xr.Dataset) -> int:
    if trajectory.attrs.get("system") == SERIES:
        return max(MAPPED // trajectory.sizes["axis"], FEWEST_OF_A_SERIES)
    return max(MAPPED // trajectory.sizes["particle"], FEWEST_FRAMES)


def basis_model(stated: Collection[str], refine: bool, is_series: bool) -> Inferences:
    """The basis; with a network to refine it, if that is asked for or any `stated` key is one of training."""
    model = {"model.kind": Inferred(BASIS, "one linear solve")}
    if refine or any(key.startswith(("model.", "training.")) and key not in KEYS_OF_THE_BASIS for key in stated):
        model["model.refine"] = Inferred("mlp" if is_series else "force_aware", "it learns what the basis missed")
    return model


def _training(trajectory: xr.Dataset, size: float, evidence: str | None) -> Inferences:
    slots, most = trajectory.sizes["particle"], MOST_STEPS.get(evidence or "", MOST_WITH_DIVERGENCE)
    steps = np.clip(round(PASSES * size / PER_STEP, -2), FEWEST_STEPS, most)
    validation = 0.15 if trajectory.sizes["frame"] >= FEWEST_FRAMES else 0.0
    training = {
        "training.steps": Inferred(int(steps), "at most; more may raise the bound"),
        "training.batch": Inferred(max(round(PER_STEP / slots), 1), "frames in a step"),
        "training.learning_rate": Inferred(0.005, ""),
        "training.averaging": Inferred(0.997 if evidence == "increments" else 0.99, ""),
        "training.validation": Inferred(validation, "the share of the training data that says when to stop"),
    }
    if evidence == "force_law" and slots > MOST_WHOLE:
        training["training.always_patch"] = Inferred(True, "the frames are too large to take whole")
    return training


def settings_for(found: Contents, request: Request, evidence: str | None) -> Inferences:
    trajectory, slots = found.trajectory, found.trajectory.sizes["particle"]
    is_basis = evidence in SOLVABLE and request.stated.get("model.kind", BASIS) == BASIS
    settings = basis_model(request.stated, request.refine, trajectory.attrs["system"] == SERIES) if is_basis else {}
    size = trajectory.sizes["replica"] * trajectory.sizes["frame"] * found.typical_count
    if not is_basis or "model.refine" in settings or request.stated.get("model.refine"):
        settings |= _training(trajectory, size, evidence)
    if slots <= FEW and trajectory.attrs["system"] != SERIES:
        settings["viewer.frames"] = Inferred(PLAYED_OF_FEW, "those that the page plays")
    shown = size if is_basis else size / 4  # a network's maps are of the held-out frames
    grid = np.clip(round(math.sqrt(min(shown, MAPPED) / PER_CELL)), 12, 128)
    return settings | {
        "evaluation.snapshots": Inferred(mapped_snapshots(trajectory), "frames in the maps"),
        "evaluation.exact_snapshots": Inferred(4 if slots <= PER_STEP else 1, "those in the pictures"),
        "evaluation.divergence": Inferred("fast" if is_basis or slots > MOST_EXACT else "exact", "in the pictures"),
        "export.frames": Inferred("all", "for the target `export`"),
        "export.replica": Inferred("all", ""),
        "maps.grid": Inferred(int(grid), f"about {PER_CELL} sightings to a cell"),
    }
