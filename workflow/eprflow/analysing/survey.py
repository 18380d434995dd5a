"""From a file to a config: reading the data, inferring what the user does not state, and writing it all down.

`survey` is the entry point. It leaves the choice of the estimator to `inference.py`, and that of the model to
`effort.py`.
"""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import yaml

from eprflow.analysing import effort
from eprflow.analysing.inference import Choice, Measurements, choose, unit_system
from eprflow.analysing.request import EXPERIMENT, RATE_KEYS, SERIES, Inferences, Inferred, Request, full_key
from eprflow.checks import convergence, stationarity
from eprflow.config import loading
from eprflow.config.data import AUTO, NONE
from eprflow.config.plan import Plan
from eprflow.config.stages import BASIS
from eprflow.estimates import SIGNIFICANT
from eprflow.estimators.increments import is_heading_copied, mirrored
from eprflow.estimators.sampling import distances_to_unbonded, steps_of_particles
from eprflow.physics.geometry import is_present
from eprflow.physics.neighbours import nearest_distances
from eprflow.physics.state import State, cross, dot
from eprflow.reading import clocks, kinds
from eprflow.reading.importing import import_trajectory
from eprflow.reading.series import import_series, is_series
from eprflow.reading.stacks import NoOrientation
from eprflow.storage import trajectories
from eprflow.storage.fields import FEW
from eprflow.storage.sources import Limit
from eprflow.storage.stores import open_store

COLUMN_ROLES = ("channels", "angles", "velocities")  # the keys of `data` that only a series has
SAMPLE, MOST_FRAMES = 100_000, 400  # particle-frames, and frames, from which the particles' kind and size are judged
SAME_LENGTH = 0.02  # the share by which the length of a unit vector may vary
# The volume within the closest 1% of nearest distances, over that within the median one. Ideal points give 0.015.
HARD_CORE = 0.0625
SKIPPED_SHARES = (0, 0.1, 0.25)  # of the frames, which may be dropped to reach a steady state
FEWEST_TO_SKIP = 40  # frames
DIGITS = 5  # of a measured value in the config
SAID_ELSEWHERE = (kinds.ALIKE, clocks.UNIT_IS_A_FRAME)  # the description of the data has lines for these warnings
LIMIT_KEY = "limits.import_gb"
FIRST_SECTIONS = ("data", "system")
HEADER = """\
# Written by `eprflow analyse`. Edit it and run the same command again, or `snakemake --cores 2` in this directory:
# only what depends on the edit is redone. The manual's page on configuration explains every key.
"""


@dataclasses.dataclass
class Contents:
    """The data as they were read, and what was inferred of them before an estimator was chosen."""

    trajectory: xr.Dataset
    inferred: Inferences
    notes: list[str]
    typical_count: float = 1.0  # of the particles in a frame
    final_store: Path | None = None  # the store of `trajectory`, if the workflow would write the same one
    is_complete: bool = True  # whether reading the files again with the inferred settings would find no more detections

    def __post_init__(self) -> None:
        self._attributes_as_read = dict(self.trajectory.attrs)

    @property
    def as_read(self) -> xr.Dataset:
        """The frames after any skipping and mirroring, with the attributes that the reader gave them."""
        return self.trajectory.drop_attrs(deep=False).assign_attrs(self._attributes_as_read)


@dataclasses.dataclass(frozen=True)
class Survey:
    """All that is known of the data before a model is fitted."""

    request: Request
    contents: Contents
    choice: Choice
    inferred: Inferences  # the keys of the config that the request does not state
    measurements: Measurements | None  # None for a time series


def survey(request: Request, folder: Path, tries_all: bool = False) -> Survey:
    """Read the data, and infer the keys of the config that the user does not state.

    Parameters
    ----------
    request
        The data and the user's options.
    folder
        Where to keep a temporary store of the data.
    tries_all
        Whether to try every estimator, and not stop at the first that the data support.
    """
    if reason := _why_a_series(request):
        contents, measurements, choice = _read_series(request, folder, reason), None, Choice("increments", {}, {})
        inferred = dict(contents.inferred)
    else:
        contents = _read_particles(request, folder)
        measurements = Measurements(contents.trajectory, request)
        choice = choose(measurements, tries_all)
        contents.notes += measurements.notes
        inferred = contents.inferred | choice.inferred | _walls_and_species(contents.trajectory, request)
    request = effort.with_network_as_refinement(request, choice.estimator)
    inferred |= effort.settings_for(contents.trajectory, contents.typical_count, request, choice.estimator)
    not_stated = {key: value for key, value in inferred.items() if not _is_stated(key, request)}
    return Survey(request, contents, choice, not_stated, measurements)


def _is_stated(key: str, request: Request) -> bool:
    """Return whether the user states this key. The two names of the rotational rate count as one."""
    section, _, name = key.rpartition(".")
    names = RATE_KEYS.values() if name in RATE_KEYS.values() else [name]
    return any(request.states(f"{section}.{name}") for name in names)


@contextlib.contextmanager
def noting() -> Iterator[list[str]]:
    """Collect a reader's warnings in a list, which is filled when the block ends."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield notes
    messages = (str(warning.message) for warning in caught if warning.category is UserWarning)
    notes += dict.fromkeys(message for message in messages if not any(words in message for words in SAID_ELSEWHERE))


# ----- time series


def _why_a_series(request: Request) -> str | None:
    """Return the reason to read the data as channels against time, or None if they are particles."""
    if form := request.system("kind") or request.form:
        return "stated" if form == SERIES else None
    if request.trajectory is not None:
        return None if isinstance(request.trajectory, xr.Dataset) else "the data are a table"
    if any(request.states(f"data.{role}") for role in COLUMN_ROLES):
        return "the options name columns of a series"
    assert request.experiment.data is not None
    return "the data are columns against time, and no tracks" if is_series(request.experiment.data) else None


def _read_series(request: Request, folder: Path, reason: str) -> Contents:
    """Read a time series. Nothing that is inferred later changes its store, so the workflow can take that over."""
    plan = Plan(loading.typed(request.config({"system.kind": SERIES, "model.kind": BASIS})))
    experiment, path = plan.settings.experiments[EXPERIMENT], folder / "series.zarr"
    loading.refuse(experiment.system.conflicts(imported=True))
    assert experiment.data is not None and not isinstance(request.trajectory, xr.Dataset)
    source = Limit(request.typed.limits.import_gb, LIMIT_KEY) if request.trajectory is None else request.trajectory
    with noting() as notes:
        roles = import_series(experiment.data, plan.featured(EXPERIMENT).attributes, path, source)
    inferred = {"system.kind": Inferred(SERIES, reason)} | {key: Inferred(*role) for key, role in roles.items()}
    return Contents(open_store(path), inferred, notes, final_store=path)


# ----- particles


def _read_particles(request: Request, folder: Path) -> Contents:
    """Read particles, and infer their kind, their radius, their orientations' convention and the frames to skip."""
    insists_on_orientation = bool(request.states("data.orientation") or request.system("kind"))
    try:
        contents = _import(request, folder)
    except NoOrientation as error:
        if insists_on_orientation:
            raise
        contents = _import(request, folder, orientation=NONE)
        if "missing" not in str(error):
            contents.notes.append(str(error))

    trajectory = contents.trajectory
    count = int(np.clip(SAMPLE // trajectory.sizes["particle"], 2, MOST_FRAMES))
    region = trajectories.thinned(trajectories.everything(trajectory), count)
    sample = trajectories.flat(trajectories.read(trajectory, region))
    counts = is_present(sample.x).sum(-1)
    contents.typical_count = float(counts.sum() / max(np.count_nonzero(counts), 1))  # short movies end in empty frames
    trajectory = trajectory.assign_attrs(system=request.system("kind") or _kind(trajectory, sample).value)
    radius = contents.inferred["system.radius"] = _radius(trajectory, sample.x)
    contents.trajectory = trajectory.assign_attrs(radius=request.system("radius") or radius.value)

    if "g" in trajectory and trajectory.sizes["frame"] > 1:
        _mend_orientations(contents, request, may_drop=not insists_on_orientation)
    contents.inferred["system.kind"] = _kind(contents.trajectory, sample)
    if trajectory.attrs.get("has_gaps") and "step" not in trajectory.coords:  # a table needs no such key
        contents.inferred["data.gaps"] = Inferred(True, "particles at NaN are absent")
    if trajectory.sizes["frame"] >= FEWEST_TO_SKIP and not request.states("data.skip"):
        _skip_the_transient(contents, request)
    return contents


def _import(request: Request, folder: Path, **changes: Any) -> Contents:
    """Import the data with any velocities, forces and torques that they hold."""
    data, stated = request.experiment.data, request.experiment.system.attributes(imported=True)
    assert data is not None
    physics: dict[str, Any] = {"evidence": "increments"}
    physics |= {key: stated[key] for key in ("walls", "obstacles", "species") if key in stated}
    for species in physics.get("species", ()):  # as in `unit_system`, each diffusion coefficient is taken as 1
        species.update({key: 1.0 for key in ("eps", "gamma") if species.get(key)})
    for attribute, key in (("system", "kind"), ("radius", "radius"), ("mass", "mass")):
        if request.system(key):
            physics[attribute] = request.system(key)
    offered = {key: AUTO for key in ("velocity", "force", "torque") if not getattr(data, key)}
    settings = data.model_copy(update=offered | {"gaps": True} | changes)
    source = (
        request.trajectory
        if isinstance(request.trajectory, xr.Dataset)
        else Limit(request.typed.limits.import_gb, LIMIT_KEY)
    )
    with noting() as notes:
        import_trajectory(settings, physics, folder / "data.zarr", source)
    return Contents(open_store(folder / "data.zarr"), {}, notes)


def _kind(trajectory: xr.Dataset, sample: State) -> Inferred:
    if "g" not in trajectory:
        return Inferred("tracer", "no orientation")
    length = np.ma.masked_invalid(np.linalg.norm(sample.g, axis=-1))
    if (length.max(0) - length.min(0) <= SAME_LENGTH * length.max(0)).filled(True).all():
        return Inferred("abp", "the orientation is a direction")
    return Inferred("aoup", "the orientation varies in length")


def _hard_core(distances: np.ndarray, dimension: int) -> float:
    """Return the distance that nearest neighbours hardly ever fall short of, or 0 if they behave as ideal points."""
    if not distances.size:
        return 0.0
    shortest, median = np.quantile(distances, [0.01, 0.5])
    return float(shortest) if shortest**dimension >= HARD_CORE * median**dimension else 0.0


def _radius(trajectory: xr.Dataset, x: np.ndarray) -> Inferred:
    if "radius_range" in trajectory.attrs:
        return Inferred(float(np.median(trajectory["radius"])), "the median of the file's radii")
    system, dimension = trajectories.system_of(trajectory), x.shape[-1]
    distances = np.concatenate([nearest_distances(frame, system.periods) for frame in x])
    if not (distances := distances[distances > 0]).size:
        return Inferred(max(trajectory.attrs["box"]) / 20, "only a scale for the pictures, as no two particles meet")
    median, core = float(np.median(distances)), _hard_core(distances, dimension)
    if system.bonds is not None:  # bonded particles may overlap, and then say nothing of where others touch
        unbonded_core = _hard_core(np.concatenate([distances_to_unbonded(system, frame) for frame in x]), dimension)
        if unbonded_core > median:
            return Inferred(unbonded_core / 2, "measured: half the closest approach of particles that are not bonded")
    if not core:
        return Inferred(median / 2, "measured: half the typical nearest distance, as particles show no hard core")
    density, edges = np.histogram(distances, 24, (core, 1.2 * median), weights=1 / distances ** (dimension - 1))
    peak = np.convolve(density, [1, 2, 1], "same").argmax()
    return Inferred(float(edges[peak] + edges[peak + 1]) / 4, "measured: half the distance at which pairs are densest")


def _is_mirrored(trajectory: xr.Dataset) -> bool:
    """Return whether particles move along the mirror image of g and not along g, as when an image's y points down."""
    if (steps := steps_of_particles(unit_system(trajectory), trajectory)) is None:
        return False
    g, step = steps.middle("g"), steps.vectors["step"]
    as_read, reflected = (np.linalg.norm([dot(u, step).sum(), *cross(u, step).sum(0)]) for u in (g, mirrored(g)))
    left_by_mirroring = 1 - 2 / g.shape[-1]  # the mean dot product of a direction with its mirror image
    is_much_better = as_read < (left_by_mirroring + (1 - left_by_mirroring) / 3) * reflected
    return bool(is_much_better and reflected > 2 * SIGNIFICANT * np.linalg.norm(step))


def _mend_orientations(contents: Contents, request: Request, may_drop: bool) -> None:
    """Drop orientations that were computed from the motion, and reflect those that are mirrored."""
    trajectory = contents.trajectory
    if may_drop and is_heading_copied(unit_system(trajectory), trajectory):
        reason = "the heading was taken from the motion, so even equilibrium would show an EPR"
        contents.trajectory = trajectory.drop_vars(["g", "torque"], errors="ignore").assign_attrs(system="tracer")
        contents.inferred["data.orientation"] = Inferred("none", reason)
        contents.is_complete = False
    elif not request.states("data.mirrored") and _is_mirrored(trajectory):
        contents.trajectory["g"] = trajectory["g"].copy(data=mirrored(trajectory["g"].values))
        contents.inferred["data.mirrored"] = Inferred(True, "particles move along the mirror image of their angle")


def _skip_the_transient(contents: Contents, request: Request) -> None:
    """Drop the fewest first frames after which the structure is steady. If it never is, drop none."""
    trajectory, data = contents.trajectory, request.experiment.data
    assert data is not None
    for share in SKIPPED_SHARES:
        skipped = round(share * trajectory.sizes["frame"])
        later = trajectory.isel(frame=slice(skipped, None))
        if not convergence.drifting.finding(stationarity.drift(unit_system(trajectory), later), request.typed.checks):
            if skipped:
                contents.trajectory = later
                contents.inferred["data.skip"] = Inferred(skipped * data.stride, "the structure changes until then")
            return


def _walls_and_species(trajectory: xr.Dataset, request: Request) -> Inferences:
    attributes, inferred = trajectory.attrs, {}
    if attributes.get("walls") and not attributes.get("open_view"):
        inferred["system.walls"] = Inferred(attributes["walls"], "the file's box is not periodic there")
    if trajectory.sizes["particle"] <= FEW:
        inferred["system.n_particles"] = Inferred(trajectory.sizes["particle"], "so few are drawn one by one")
    for species in () if request.states("system.species") else attributes.get("species", ()):
        reason = f"{species['share']:.0%} of the particles"
        inferred[f"system.species.{species['name']}.type"] = Inferred(species["type"], reason)
    return inferred


# ----- the config


def _yaml_value(value: Any) -> str:
    """Write a value on one line, with quotes wherever YAML would misread it."""
    style = '"' if isinstance(value, str) and not value.isprintable() else None
    listed = yaml.safe_dump([value], default_flow_style=True, default_style=style, width=2**30, allow_unicode=True)
    return listed.strip()[1:-1]


def _yaml_lines(tree: dict[str, Any], indent: str = "") -> Iterator[str]:
    for key, node in sorted(tree.items(), key=lambda item: item[0] not in FIRST_SECTIONS):
        if isinstance(node, Inferred):
            comment = f" # {node.reason}" if node.reason else ""
            yield f"{indent}{_yaml_value(key)}: {_yaml_value(node.value)}{comment}"
        else:
            yield f"{indent}{_yaml_value(key)}:"
            yield from _yaml_lines(node, indent + "  ")


def config_text(surveyed: Survey) -> str:
    """Return the config as YAML, with a comment on where each value came from."""
    entries = {"data.path": Inferred(surveyed.request.path, "")}
    for key, (value, reason) in surveyed.inferred.items():
        entries[key] = Inferred(float(f"{value:.{DIGITS}g}") if isinstance(value, float) else value, reason)
    entries |= {key: Inferred(value, "stated") for key, value in surveyed.request.stated.items()}
    tree: dict[str, Any] = {}
    for key, entry in entries.items():
        *sections, name = full_key(key).split(".")
        branch = tree
        for section in sections:
            if not isinstance(branch.get(section), dict):
                branch[section] = {}
            branch = branch[section]
        branch[name] = entry
    return HEADER + "\n".join(["", *_yaml_lines(tree), ""])
