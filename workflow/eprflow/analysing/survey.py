"""All that is inferred of a file, as the keys of an experiment."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

from eprflow.analysing import contents, effort, series
from eprflow.analysing.contents import Contents, Inferences, Inferred
from eprflow.analysing.inference import Choice, choose
from eprflow.analysing.measuring import Measurements, Rows
from eprflow.analysing.request import Request
from eprflow.storage.fields import FEW


@dataclasses.dataclass(frozen=True)
class Survey:
    request: Request
    contents: Contents
    choice: Choice
    inferred: Inferences  # all that is not stated
    measure_steps: Callable[[], Rows] = dict  # it gives the apparent diffusion, which only `inspect` takes time for


def _geometry(found: Contents, request: Request) -> Inferences:
    attributes, inferred = found.trajectory.attrs, {}
    if attributes.get("walls") and not attributes.get("open_view"):
        inferred["system.walls"] = Inferred(attributes["walls"], "the file's box is not periodic there")
    if (slots := found.trajectory.sizes["particle"]) <= FEW:
        inferred["system.n_particles"] = Inferred(slots, "so few are drawn one by one")
    for entry in () if request.states("system.species") else attributes.get("species", ()):
        inferred[f"system.species.{entry['name']}.type"] = Inferred(
            entry["type"], f"{entry['share']:.0%} of the particles"
        )
    return inferred


def _is_overruled(key: str, request: Request) -> bool:
    rates = ("gamma", "rotational_diffusion")
    owner, _, name = key.rpartition(".")
    return any(request.states(f"{owner}.{own}") for own in (rates if name in rates else (name,)))


def survey(request: Request, folder: Path, tries_all: bool = False) -> Survey:
    """Read the data into a store under `folder`, and infer what the request does not state.

    With `tries_all`, every kind of evidence is tried, and not only those down to the first that the data support.
    """
    measure_steps: Callable[[], Rows] = dict
    if reason := series.why_a_series(request):
        found, choice = series.read(request, folder, reason), Choice("increments", {}, {})
        inferred = dict(found.inferred)
    else:
        found = contents.read(request, folder)
        data = Measurements(found, request)
        choice, measure_steps = choose(data, tries_all), lambda: data.steps
        inferred = found.inferred | choice.inferred | _geometry(found, request)
    request = effort.with_network_as_refinement(request, choice.evidence)
    inferred |= effort.settings_for(found, request, choice.evidence)
    not_stated = {key: value for key, value in inferred.items() if not _is_overruled(key, request)}
    return Survey(request, found, choice, not_stated, measure_steps)
