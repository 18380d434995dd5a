"""The model that `analyse` fits, and how much work it spends: at most a few minutes on one core, on any data."""

import dataclasses
import math
from collections.abc import Collection

import numpy as np
import xarray as xr

from eprflow.analysing.request import SERIES, Inferences, Inferred, Request
from eprflow.config.stages import BASIS
from eprflow.storage.fields import FEW

SOLVABLE = ("increments", "recorded", "velocities")  # the estimators that the basis takes
KEYS_OF_THE_BASIS = ("model.kind", "model.refine", "model.common_motion")

PER_STEP = 1024  # particles in a step of training
FEWEST_STEPS, MOST_STEPS = 200, 2500
MOST_STEPS_WITH_DIVERGENCE = 1500  # since a loss with a derivative costs more
PASSES = 30  # over the data, beyond which a short recording has nothing more to teach
FEWEST_FRAMES = 8  # of which some can be spared for validation
MOST_WHOLE = 4 * PER_STEP  # particles, up to which a force law is learned from whole frames

MAPPED = 300_000  # particle-frames in the maps
FEWEST_OF_A_SERIES = 20_000  # frames in the maps of a time series, however many channels it has
PER_CELL = 20  # detections in a cell of a map
PLAYED_OF_FEW = 600  # frames that the page plays of a few particles, so that they get somewhere
MOST_EXACT = 10_000  # particles, up to which a network's exact divergence takes only seconds


def with_network_as_refinement(request: Request, estimator: str | None) -> Request:
    """Let a stated network refine the basis. Alone, it would divide all steps by one D, which gives no bound."""
    kind = request.stated.get("model.kind", BASIS)
    if estimator != "increments" or kind == BASIS:
        return request
    return dataclasses.replace(request, stated={"model.refine": kind} | request.stated | {"model.kind": BASIS})


def mapped_snapshots(trajectory: xr.Dataset) -> int:
    """Return the number of frames that the maps are made of."""
    if trajectory.attrs.get("system") == SERIES:
        return max(MAPPED // trajectory.sizes["axis"], FEWEST_OF_A_SERIES)
    return max(MAPPED // trajectory.sizes["particle"], FEWEST_FRAMES)


def basis_model(stated: Collection[str], refine: bool, is_series: bool) -> Inferences:
    """Choose the basis. Add a network if the user asks to refine, or states any key of a network or its training."""
    model = {"model.kind": Inferred(BASIS, "one linear solve")}
    if refine or any(key.startswith(("model.", "training.")) and key not in KEYS_OF_THE_BASIS for key in stated):
        model["model.refine"] = Inferred("mlp" if is_series else "force_aware", "it learns what the basis missed")
    return model


def _training(trajectory: xr.Dataset, detections: float, estimator: str | None) -> Inferences:
    n_particles, from_steps = trajectory.sizes["particle"], estimator == "increments"
    most = MOST_STEPS if from_steps else MOST_STEPS_WITH_DIVERGENCE
    steps = np.clip(round(PASSES * detections / PER_STEP, -2), FEWEST_STEPS, most)
    validation = 0.15 if trajectory.sizes["frame"] >= FEWEST_FRAMES else 0.0
    training = {
        "training.steps": Inferred(int(steps), "at most; more may raise the bound"),
        "training.batch": Inferred(max(round(PER_STEP / n_particles), 1), "frames in a step"),
        "training.learning_rate": Inferred(0.005, ""),
        "training.averaging": Inferred(0.997 if from_steps else 0.99, ""),
        "training.validation": Inferred(validation, "the share of the training data that says when to stop"),
    }
    if estimator == "force_law" and n_particles > MOST_WHOLE:
        training["training.always_patch"] = Inferred(True, "the frames are too large to take whole")
    return training


def settings_for(trajectory: xr.Dataset, typical_count: float, request: Request, estimator: str | None) -> Inferences:
    """Choose the model, its training and the size of the pictures. A frame holds `typical_count` particles."""
    n_particles, is_series = trajectory.sizes["particle"], trajectory.attrs["system"] == SERIES
    detections = trajectory.sizes["replica"] * trajectory.sizes["frame"] * typical_count
    is_basis = estimator in SOLVABLE and request.stated.get("model.kind", BASIS) == BASIS
    settings = basis_model(request.stated, request.refine, is_series) if is_basis else {}
    if not is_basis or "model.refine" in settings or request.stated.get("model.refine"):
        settings |= _training(trajectory, detections, estimator)
    if n_particles <= FEW and not is_series:
        settings["viewer.frames"] = Inferred(PLAYED_OF_FEW, "frames that the page plays")
    mapped = min(detections if is_basis else detections / 4, MAPPED)  # a network's maps show only held-out frames
    grid = np.clip(round(math.sqrt(mapped / PER_CELL)), 12, 128)
    divergence = "fast" if is_basis or n_particles > MOST_EXACT else "exact"
    return settings | {
        "evaluation.snapshots": Inferred(mapped_snapshots(trajectory), "frames in the maps"),
        "evaluation.exact_snapshots": Inferred(4 if n_particles <= PER_STEP else 1, "frames in the pictures"),
        "evaluation.divergence": Inferred(divergence, "in the pictures"),
        "export.frames": Inferred("all", "for the target `export`"),
        "export.replica": Inferred("all", ""),
        "maps.grid": Inferred(int(grid), f"about {PER_CELL} detections to a cell"),
    }
