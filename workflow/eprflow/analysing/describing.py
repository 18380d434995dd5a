"""A survey in words: what `eprflow inspect` prints."""

import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from eprflow.analysing.contents import Contents
from eprflow.analysing.measuring import Rows
from eprflow.analysing.request import SERIES
from eprflow.analysing.survey import Survey
from eprflow.checks import observed
from eprflow.console.display import printable
from eprflow.estimates import Estimate, with_error
from eprflow.estimators import WORDS

WIDTH, LABEL = 118, 13  # characters
MOST_NAMED = 8  # channels
HOLDINGS = {"x": "positions", "g": "orientations", "p": "velocities", "force": "forces", "torque": "torques"}
LAMMPS = "dump frames all custom 1000 run.lammpstrj id type x y mux muy {columns}"
HOOMD_FORCES = (
    "logger = hoomd.logging.Logger()",
    "for force in integrator.forces: logger.add(force, quantities=['forces', 'torques'])",
    "hoomd.write.GSD(hoomd.trigger.Periodic(1000), 'run.gsd', dynamic=['property'], logger=logger)",
)
HOOMD_VELOCITIES = "hoomd.write.GSD(hoomd.trigger.Periodic(100), 'run.gsd', dynamic=['property', 'momentum'])"


def _particles(found: Contents) -> str:
    if not found.trajectory.attrs.get("has_gaps"):
        return f"{found.trajectory.sizes['particle']:,}"
    return f"{found.typical_count:,.0f} in a typical frame; they come and go"


def _species(attributes: Mapping[str, Any]) -> str:
    species, radii = attributes.get("species", ()), attributes.get("radius_range")
    kinds = ", ".join(f"type {entry['type']} ({entry['share']:.0%})" for entry in species) or "one"
    return kinds + (f"; radii from {radii[0]:.3g} to {radii[1]:.3g}" if radii else "")


def _geometry(attributes: Mapping[str, Any]) -> str:
    sides, walls = " × ".join(f"{side:.4g}" for side in attributes["box"]), attributes.get("walls")
    if attributes.get("open_view"):
        return f"no box: an open view of {sides}"
    return f"a box of {sides}, " + (f"with walls: {', '.join(walls)}" if walls else "periodic")


def _channels(attributes: Mapping[str, Any]) -> str:
    names = attributes["channels"]
    return f"{len(names):,}: {', '.join(names[:MOST_NAMED])}{', …' if len(names) > MOST_NAMED else ''}"


def _frames(found: Survey) -> str:
    trajectory = found.contents.trajectory
    replicas, lags = trajectory.sizes["replica"], np.diff(trajectory["time"].values)
    text = f"{trajectory.sizes['frame']:,}" + (f" in each of {replicas} runs" if replicas > 1 else "")
    unit = "" if found.request.states("data.dt") else " (in the file's own time, steps or frames; --dt sets the unit)"
    return text + (f", {np.median(lags):.4g} apart{unit}" if lags.size else "")


def _rates(found: Survey, measured: Rows) -> Iterator[str]:
    for block, name in (("x", "translational diffusion"), ("g", "rotational diffusion")):
        first, second = (measured.get(f"step_noise_{block}{lag}") for lag in ("", "_lag2"))
        if first:
            yield f"{name} {with_error(first)}" + (f", and {second.value:.3g} over two frames" if second else "")
        elif block in found.contents.trajectory:
            yield f"{name} cannot be measured: the frames are too far apart or too few"


def _evidence(found: Survey) -> Iterator[str]:
    chosen = found.choice.evidence
    yield f"{WORDS[chosen]}: would be used" if chosen else "none is supported"
    for name, why in found.choice.passed_over.items():
        yield f"{WORDS[name]}: {f'no, as {why}' if why else 'supported too'}"


def _cautions(found: Survey, measured: Rows) -> Iterator[str]:
    yield from found.contents.notes
    rows = measured | {f"evidence_{found.choice.evidence}": Estimate(1, 0)}
    for check in (observed.localisation, observed.common_drift) if found.choice.evidence == "increments" else ():
        if text := check.evidence(rows, found.request.typed.checks):
            yield f"{check.reason}: {text}"


def _next_time(found: Survey) -> Iterator[str]:
    if found.choice.evidence == "velocities":
        yield "keep frames well within the time over which friction acts, so that it can be tested"
        yield f"LAMMPS: {LAMMPS.format(columns='vx vy')}"
        yield f"HOOMD:  {HOOMD_VELOCITIES}"
        return
    if found.choice.evidence != "recorded" or "torque" not in found.contents.trajectory:
        yield "forces and torques, propulsion included, give the whole EPR at any spacing; with inertia, add vx vy"
        yield f"LAMMPS: {LAMMPS.format(columns='fx fy tqz')}"
        yield from (f"{'' if number else 'HOOMD:':8}{line}" for number, line in enumerate(HOOMD_FORCES))
    if found.contents.trajectory.attrs.get("open_view"):
        yield "in an experiment: track the body's orientation, and keep each step well below a radius"


def inferences(found: Survey) -> Iterator[str]:
    for key, (value, reason) in found.inferred.items():
        if key.startswith(("data.", "system.", "model.refine")):
            value = " ".join(value) if isinstance(value, list | tuple) else value
            yield f"{key} = {value:.4g} ({reason})" if isinstance(value, float) else f"{key} = {value} ({reason})"


def section(label: str, lines: list[str]) -> Iterator[str]:
    for number, line in enumerate(lines):
        lead = ("" if number else label).ljust(LABEL)
        yield textwrap.fill(
            printable(line),
            WIDTH,
            initial_indent=lead,
            subsequent_indent=" " * (LABEL + 2),
            break_long_words=False,
            break_on_hyphens=False,
        )


def describe(found: Survey, advice: bool = True) -> str:
    """With `advice`, it also measures the diffusion, and says what to record next time."""
    trajectory, measured = found.contents.trajectory, found.measure_steps() if advice else {}
    if trajectory.attrs["system"] == SERIES:
        sections = {"channels": [_channels(trajectory.attrs)], "frames": [_frames(found)]}
        advice = False
    else:
        sections = {
            "particles": [_particles(found.contents)],
            "species": [_species(trajectory.attrs)],
            "geometry": [_geometry(trajectory.attrs)],
            "frames": [_frames(found)],
            "holds": [", ".join(words for name, words in HOLDINGS.items() if name in trajectory)],
            "rates": list(_rates(found, measured)) if advice else [],
            "evidence": list(_evidence(found)),
        }
    sections |= {"inferred": list(inferences(found)), "note": list(_cautions(found, measured))}
    sections |= {"next time": list(_next_time(found)) if advice else []}
    return "\n".join(line for label, lines in sections.items() for line in section(label, lines))
