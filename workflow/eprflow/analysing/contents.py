"""Reading a file with all that it offers, and what can be told of it before any evidence is chosen."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from eprflow.analysing.request import Request
from eprflow.checks import convergence, stationarity
from eprflow.config.data import AUTO, NONE
from eprflow.estimates import SIGNIFICANT
from eprflow.estimators.assumptions import groups, tracking
from eprflow.estimators.assumptions.clips import planar
from eprflow.physics.geometry import is_present
from eprflow.physics.neighbours import nearest_distances
from eprflow.physics.observed import Observed
from eprflow.reading import kinds
from eprflow.reading.frame import NoOrientation
from eprflow.reading.importing import import_trajectory
from eprflow.storage import trajectories
from eprflow.storage.sources import Limit
from eprflow.storage.stores import open_store

SAMPLE, MOST_FRAMES = 100_000, 400  # particle-frames, and frames, from which sizes are judged
CORE = 0.25  # the shortest nearest distances over the median, from which on particles have a core; points give 0.12
SAME_LENGTH = 0.02
SKIPS = (0, 0.1, 0.25)  # the shares of the frames that may be dropped to reach a steady state
FEWEST_TO_SKIP = 40


class Inferred(NamedTuple):
    value: Any
    reason: str


Inferences = dict[str, Inferred]  # by an experiment's dotted key


@dataclasses.dataclass
class Contents:
    trajectory: xr.Dataset
    inferred: Inferences
    notes: list[str]
    typical_count: float = 0.0  # of the particles in a frame
    final_store: Path | None = None  # the store of `trajectory`, if the workflow would write the same
    is_complete: bool = True  # whether reading the files under the inferred settings would give no more spots

    def __post_init__(self) -> None:
        self._attributes_as_read = dict(self.trajectory.attrs)

    @property
    def as_read(self) -> xr.Dataset:
        """The frames as they have been skipped and mirrored, without the attributes that were only tried on them."""
        return self.trajectory.drop_attrs(deep=False).assign_attrs(self._attributes_as_read)

    def system(self, **attributes: Any) -> Observed:
        """With a diffusion of 1 unless `attributes` say otherwise, so that ratios to it are measurements."""
        own = self.trajectory.attrs | {"eps": 1.0, "gamma": 1.0, "force": "unknown"} | attributes
        system = trajectories.system_of(self.trajectory.assign_attrs(own))
        assert isinstance(system, Observed)
        return system

    def without_orientation(self, why: str) -> None:
        self.trajectory = self.trajectory.drop_vars(["g", "torque"], errors="ignore").assign_attrs(system="tracer")
        self.inferred["data.orientation"] = Inferred("none", why)
        self.is_complete = False


@contextlib.contextmanager
def noting() -> Iterator[list[str]]:
    """Catch what a reader has to say. The list is filled when the block ends."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield notes
    said = (str(warning.message) for warning in caught if warning.category is UserWarning)
    notes += dict.fromkeys(text for text in said if kinds.ALIKE not in text)


def _imported(request: Request, folder: Path, **changes: Any) -> tuple[xr.Dataset, list[str]]:
    data = request.experiment.data
    assert data is not None
    offered = {key: AUTO for key in ("velocity", "force", "torque") if not getattr(data, key)}
    stated = request.experiment.system.attributes(imported=True)
    physics: dict[str, Any] = {key: stated[key] for key in ("walls", "obstacles", "species") if key in stated} | {
        "evidence": "increments"
    }
    # Each species keeps its name, type and size. All else of it is measured against a diffusion of 1.
    for entry in physics.get("species", ()):
        entry.update({key: 1.0 for key in ("eps", "gamma") if entry.get(key)})
    physics |= {"system": request.system("kind")} if request.system("kind") else {}
    physics |= {"radius": request.system("radius")} if request.system("radius") else {}
    with noting() as notes:
        settings = data.model_copy(update=offered | {"gaps": True} | changes)
        files = Limit(request.typed.limits.import_gb, "limits.import_gb")
        source = request.trajectory if isinstance(request.trajectory, xr.Dataset) else files
        import_trajectory(settings, physics, folder / "data.zarr", source)
    return open_store(folder / "data.zarr"), notes


def _snapshots(trajectory: xr.Dataset) -> trajectories.State:
    count = int(np.clip(SAMPLE // trajectory.sizes["particle"], 2, MOST_FRAMES))
    return trajectories.flat(
        trajectories.read(trajectory, trajectories.thinned(trajectories.everything(trajectory), count))
    )


def _kind(g: np.ndarray | None) -> Inferred:
    if g is None:
        return Inferred("tracer", "no orientation")
    length = np.ma.masked_invalid(np.linalg.norm(g, axis=-1))
    if (length.max(0) - length.min(0) <= SAME_LENGTH * length.max(0)).filled(True).all():
        return Inferred("abp", "the orientation is a direction")
    return Inferred("aoup", "the orientation varies in length")


def _radius(trajectory: xr.Dataset, x: np.ndarray) -> Inferred:
    if "radius_range" in trajectory.attrs:
        return Inferred(float(np.median(trajectory["radius"])), "the median of the file's radii")
    periods = trajectories.system_of(trajectory).periods
    distances = np.concatenate([nearest_distances(own, periods) for own in x])
    if not (distances := distances[distances > 0]).size:
        return Inferred(max(trajectory.attrs["box"]) / 20, "only a scale for the pictures, as no two particles meet")
    shortest, median = np.quantile(distances, [0.01, 0.5])
    if shortest < CORE * median:
        return Inferred(float(median) / 2, "measured: half the typical nearest distance, as particles show no core")
    counts, edges = np.histogram(distances, 24, (shortest, 1.2 * median), weights=1 / distances)
    peak = np.convolve(counts, [1, 2, 1], "same").argmax()
    return Inferred(float(edges[peak] + edges[peak + 1]) / 4, "measured: half the distance at which pairs are densest")


def _is_mirrored(contents: Contents) -> bool:
    """Whether particles move along the mirror image of g far more than along g, as when an image's y points down."""
    found = groups.singles(contents.system(), contents.trajectory)
    if found is None:
        return False
    g, step = planar(found.middle("g")), planar(found.vectors["step"])
    along, mirrored = (abs(np.sum(own * step)) for own in (g.conj(), g))
    return bool(mirrored > 3 * along and mirrored > 2 * SIGNIFICANT * np.linalg.norm(step))


def _orient(contents: Contents, request: Request) -> None:
    chosen = request.states("data.orientation") or request.system("kind")
    if not chosen and tracking.copied_heading(contents.system(), contents.trajectory):
        contents.without_orientation("the heading was taken from the motion, so even equilibrium would show an EPR")
    elif not request.states("data.mirrored") and _is_mirrored(contents):
        contents.inferred["data.mirrored"] = Inferred(True, "particles move along the mirror image of their angle")
        contents.trajectory["g"] = contents.trajectory["g"] * np.array([1, -1], np.float32)


def _skip(contents: Contents, request: Request) -> None:
    frames, stride = contents.trajectory.sizes["frame"], request.experiment.data.stride  # type: ignore[union-attr]
    for share in SKIPS if frames >= FEWEST_TO_SKIP and not request.states("data.skip") else ():
        later = contents.trajectory.isel(frame=slice(round(share * frames), None))
        if not convergence.drifting.evidence(stationarity.drift(contents.system(), later), request.typed.checks):
            if share:
                contents.trajectory = later
                contents.inferred["data.skip"] = Inferred(round(share * frames) * stride, "the structure still drifts")
            return


def read(request: Request, folder: Path) -> Contents:
    """`folder` takes a temporary store."""
    inferred: Inferences = {}
    try:
        trajectory, notes = _imported(request, folder)
    except NoOrientation as error:
        if request.states("data.orientation") or request.system("kind"):
            raise
        trajectory, notes = _imported(request, folder, orientation=NONE)
        notes += [] if "missing" in str(error) else [str(error)]
    contents, sample = Contents(trajectory, inferred, notes), _snapshots(trajectory)
    contents.typical_count = float(is_present(sample.x).sum(-1).mean())
    kind = request.system("kind") or _kind(sample.g if "g" in trajectory else None).value
    contents.trajectory = trajectory.assign_attrs(system=kind)
    inferred["system.radius"] = _radius(contents.trajectory, sample.x)
    contents.trajectory.attrs["radius"] = request.system("radius") or inferred["system.radius"].value
    if "g" in trajectory and trajectory.sizes["frame"] > 1:
        _orient(contents, request)
    inferred["system.kind"] = _kind(sample.g if "g" in contents.trajectory else None)
    if trajectory.attrs.get("has_gaps") and "track" not in trajectory:
        inferred["data.gaps"] = Inferred(True, "particles at NaN are absent")
    _skip(contents, request)
    return contents
