"""A survey in words, as `eprflow inspect` prints it."""

import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from eprflow.analysing import motion, source
from eprflow.analysing.inference import Measurements
from eprflow.analysing.source import Units, is_simulated
from eprflow.analysing.survey import Contents, Survey
from eprflow.analysing.track_lengths import TrackLengths, track_lengths
from eprflow.console import printable
from eprflow.estimators import WORDS
from eprflow.estimators.units import COUNTED

WIDTH, LABEL = 118, 13  # characters
MOST_NAMED = 8  # channels
HOLDINGS = {"x": "positions", "g": "orientations", "p": "velocities", "force": "forces", "torque": "torques"}
TILTS = ("xy", "xz", "yz")
NEEDS = {"recorded": "force", "velocities": "p", "free_rotation": "g", "increments": "x"}  # by estimator


def _counted(count: int, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def _particles(contents: Contents) -> str:
    trajectory = contents.trajectory
    bonds = f", joined by {trajectory.sizes['bond']:,} bonds" if "bond" in trajectory.sizes else ""
    if trajectory.attrs.get("has_gaps") and trajectory.sizes["particle"] > 1:
        return f"{contents.typical_count:,.0f} in a typical frame{bonds}; they come and go"
    return f"{trajectory.sizes['particle']:,}{bonds}"


def _tracks(tracks: TrackLengths, movies: int) -> str:
    shortest, median, longest = np.quantile(tracks.frames, [0, 0.5, 1])
    count = f"{len(tracks.frames):,}" + (f" in {movies:,} movies" if movies > 1 else "")
    lengths = f"the shortest has {_counted(round(shortest), 'frame')},"
    lengths += f" the median {median:,.10g} and the longest {longest:,.0f}"
    if shortest == longest:
        lengths = f"{'each' if len(tracks.frames) > 1 else 'it'} has {_counted(round(longest), 'frame')}"
    gaps = f"{100 * tracks.gap_share:.2g}% of their frames are gaps" if tracks.gap_share else "there are no gaps"
    return f"{count}; {lengths}; {gaps}"


def _species(attributes: Mapping[str, Any], units: Units) -> str:
    types = ", ".join(f"type {entry['type']} ({entry['share']:.0%})" for entry in attributes.get("species", ()))
    radii = attributes.get("radius_range")
    return (types or "one") + (f"; radii from {radii[0]:.3g} to {radii[1]:.3g}{units.of_length}" if radii else "")


def _geometry(attributes: Mapping[str, Any], units: Units) -> str:
    dimension, sides = len(attributes["box"]), " × ".join(f"{side:.4g}" for side in attributes["box"])
    sides += units.of_length
    if attributes.get("open_view"):
        return f"{dimension}D, with no box: a field of view of {sides}"
    tilts = [f"{name} = {tilt:.4g}" for name, tilt in zip(TILTS, attributes.get("tilt", ()), strict=False)]
    tilted = f", tilted by {', '.join(tilts)}" if tilts else ""
    boundary = f"with walls: {', '.join(attributes['walls'])}" if attributes.get("walls") else "periodic"
    return f"{dimension}D, in a box of {sides}{tilted}, {boundary}"


def _frames(surveyed: Survey, units: Units, run: str) -> str:
    """Count the frames, and give the time between them. `run` is the word for a separate recording."""
    trajectory = surveyed.contents.trajectory
    replicas, lags = trajectory.sizes["replica"], np.diff(trajectory["time"].values)
    words = f"{trajectory.sizes['frame']:,}"
    if replicas > 1:
        words += f" in {'the longest' if trajectory.attrs.get('has_gaps') else 'each'} of {replicas:,} {run}s"
    if lags.size:
        lag = float(np.median(lags))
        plural = "s" if units.time in COUNTED and lag != 1 else ""
        words += f", {f'{lag:,.0f}' if lag.is_integer() else f'{lag:.4g}'} {units.time}{plural}".rstrip() + " apart"
    if skipped := surveyed.inferred.get("data.skip"):
        words += f"; all figures here leave out the file's first {skipped.value:,}"
    return words


def _estimators(surveyed: Survey) -> Iterator[str]:
    """An experimenter is not told of the estimators that need what the file does not hold."""
    chosen, trajectory = surveyed.choice.estimator, surveyed.contents.trajectory
    yield f"{WORDS[chosen]}: chosen" if chosen else "the data support none"
    for name, objection in surveyed.choice.passed_over.items():
        if is_simulated(trajectory) or NEEDS.get(name, "") in trajectory or not objection:
            yield f"{WORDS[name]}: {f'no, because {objection}' if objection else 'supported too'}"


def _inferences(surveyed: Survey) -> Iterator[str]:
    for key, (value, reason) in surveyed.inferred.items():
        if key.startswith(("data.", "system.", "model.refine")):
            value = " ".join(value) if isinstance(value, list | tuple) else value
            yield f"{key} = {value:.4g} ({reason})" if isinstance(value, float) else f"{key} = {value} ({reason})"


def section(label: str, lines: list[str]) -> Iterator[str]:
    """Yield the lines, wrapped and indented, with the label before the first."""
    for number, line in enumerate(lines):
        yield textwrap.fill(
            printable(line),
            WIDTH,
            initial_indent=("" if number else label).ljust(LABEL),
            subsequent_indent=" " * (LABEL + 2),
            break_long_words=False,
            break_on_hyphens=False,
        )


def _source(surveyed: Survey, units: Units) -> dict[str, list[str]]:
    attributes = surveyed.contents.trajectory.attrs
    has_lengths = surveyed.measurements is not None or bool(units.length)
    return {
        "program": [str(attributes["program"])] if attributes.get("program") else [],
        "units": list(units.in_words(has_lengths, surveyed.request.states("data.dt"))),
    }


def _sections_of_a_series(surveyed: Survey, units: Units, advice: bool) -> dict[str, list[str]]:
    trajectory = surveyed.contents.trajectory
    names = trajectory.attrs["channels"]
    listed = ", ".join(names[:MOST_NAMED]) + (", …" if len(names) > MOST_NAMED else "")
    return {
        "channels": [f"{len(names):,}: {listed}"],
        "frames": [_frames(surveyed, units, "run")],
        **_source(surveyed, units),
        "diffusion": list(motion.diffusion_of_channels(trajectory)) if advice else [],
        "inferred": list(_inferences(surveyed)),
        "note": surveyed.contents.notes,
    }


def _sections_of_particles(surveyed: Survey, data: Measurements, units: Units, advice: bool) -> dict[str, list[str]]:
    contents, trajectory, estimator = surveyed.contents, surveyed.contents.trajectory, surveyed.choice.estimator
    is_filmed, tracks = not is_simulated(trajectory), track_lengths(trajectory)
    has_tracks = is_filmed or trajectory.attrs.get("has_gaps")
    warns_of_drift = advice and estimator == "increments"
    if is_filmed:
        next_time = source.advice_for_an_experiment(trajectory, float(np.median(tracks.frames)))
    else:
        next_time = source.advice_for_a_simulation(trajectory, estimator)
    return {
        "particles": [_particles(contents)],
        "tracks": [_tracks(tracks, trajectory.sizes["replica"])] if has_tracks else [],
        "species": [_species(trajectory.attrs, units)],
        "geometry": [_geometry(trajectory.attrs, units)],
        "frames": [_frames(surveyed, units, "movie" if is_filmed else "run")],
        **_source(surveyed, units),
        "holds": [", ".join(words for name, words in HOLDINGS.items() if name in trajectory)],
        "diffusion": list(motion.diffusion_of_particles(data)) if advice else [],
        "estimator": list(_estimators(surveyed)),
        "inferred": list(_inferences(surveyed)),
        "note": [*contents.notes, *(motion.common_drift(data, contents.typical_count) if warns_of_drift else ())],
        "next time": list(next_time) if advice else [],
    }


def describe(surveyed: Survey, advice: bool = True) -> str:
    """Say what the data hold and what was inferred. `advice` adds the measured D, and what to record next time."""
    units = Units.of(surveyed.contents.trajectory)
    if surveyed.measurements is None:
        sections = _sections_of_a_series(surveyed, units, advice)
    else:
        sections = _sections_of_particles(surveyed, surveyed.measurements, units, advice)
    return "\n".join(line for label, lines in sections.items() for line in section(label, lines))
