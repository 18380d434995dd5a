"""All that is inferred of a file, as the keys of an experiment."""

import dataclasses
import math
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from eprflow.analysing import contents
from eprflow.analysing.contents import Contents, Inferences, Inferred
from eprflow.analysing.inference import Choice, choose
from eprflow.analysing.measuring import Measurements
from eprflow.analysing.request import Request
from eprflow.estimates import Estimate

PER_STEP = 1024  # particles
MOST_STEPS = {"increments": 2500}  # and where the loss needs a derivative, which costs more:
MOST_WITH_DIVERGENCE, FEWEST_STEPS = 1500, 200
FEWEST_FRAMES = 8  # of which some can be spared for choosing when to stop
PASSES = 30  # over the data, beyond which short ones have nothing more to teach
MAPPED = 300_000  # particle-frames
PER_CELL = 20
MOST_WHOLE = 4 * PER_STEP  # particles, up to which a force law is learned from whole frames
MOST_EXACT = 10_000  # particles, up to which their exact divergence takes only seconds


@dataclasses.dataclass(frozen=True)
class Survey:
    request: Request
    attributes: dict[str, Any]  # of a store of the data
    sizes: dict[str, int]
    holds: list[str]  # its variables
    typical_count: float
    measured: dict[str, Estimate]
    choice: Choice
    inferred: Inferences  # all that is not stated
    notes: list[str]


def _geometry(found: Contents, request: Request) -> Inferences:
    attributes, inferred = found.trajectory.attrs, {}
    if attributes.get("walls") and not attributes.get("open_view"):
        inferred["system.walls"] = Inferred(attributes["walls"], "the file's box is not periodic there")
    for entry in () if request.states("system.species") else attributes.get("species", ()):
        inferred[f"system.species.{entry['name']}.type"] = Inferred(
            entry["type"], f"{entry['share']:.0%} of the particles"
        )
    return inferred


def mapped_snapshots(slots: int) -> int:
    return max(MAPPED // slots, FEWEST_FRAMES)


def _effort(trajectory: xr.Dataset, count: float, evidence: str | None) -> Inferences:
    """A few minutes on one core at most, however large the data."""
    slots = trajectory.sizes["particle"]
    size = trajectory.sizes["replica"] * trajectory.sizes["frame"] * count
    steps = np.clip(
        round(PASSES * size / PER_STEP, -2), FEWEST_STEPS, MOST_STEPS.get(evidence or "", MOST_WITH_DIVERGENCE)
    )
    validation = 0.15 if trajectory.sizes["frame"] >= FEWEST_FRAMES else 0.0
    grid = np.clip(round(math.sqrt(min(size / 4, MAPPED) / PER_CELL)), 12, 128)
    effort = {
        "training.steps": Inferred(int(steps), "at most; more may raise the bound"),
        "training.batch": Inferred(max(round(PER_STEP / slots), 1), "frames in a step"),
        "training.learning_rate": Inferred(0.005, ""),
        "training.averaging": Inferred(0.997 if evidence == "increments" else 0.99, ""),
        "training.validation": Inferred(validation, "the share of the training data that says when to stop"),
        "evaluation.snapshots": Inferred(mapped_snapshots(slots), "held-out frames in the maps"),
        "evaluation.exact_snapshots": Inferred(4 if slots <= PER_STEP else 1, "those in the pictures"),
        "evaluation.divergence": Inferred("exact" if slots <= MOST_EXACT else "fast", "in the pictures"),
        "export.frames": Inferred("all", "for the target `export`"),
        "export.replica": Inferred("all", ""),
        "maps.grid": Inferred(int(grid), f"about {PER_CELL} sightings to a cell"),
    }
    if evidence == "force_law" and slots > MOST_WHOLE:
        effort["training.always_patch"] = Inferred(True, "the frames are too large to take whole")
    return effort


def _is_overruled(key: str, request: Request) -> bool:
    rates = ("gamma", "rotational_diffusion")
    owner, _, name = key.rpartition(".")
    return any(request.states(f"{owner}.{own}") for own in (rates if name in rates else (name,)))


def survey(request: Request) -> Survey:
    with tempfile.TemporaryDirectory(prefix="eprflow-") as folder:
        found = contents.read(request, Path(folder))
        data, trajectory = Measurements(found, request), found.trajectory
        choice = choose(data)
        inferred = found.inferred | choice.inferred | _geometry(found, request)
        inferred |= _effort(trajectory, found.typical_count, choice.evidence)
        return Survey(
            request,
            trajectory.attrs,
            {str(name): size for name, size in trajectory.sizes.items()},
            list(map(str, trajectory)),
            found.typical_count,
            data.steps,
            choice,
            {key: own for key, own in inferred.items() if not _is_overruled(key, request)},
            found.notes,
        )
