"""Extended XYZ, in which each frame is a count, a line of `key=value` pairs, and a line for each particle."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from eprflow.config.data import AUTO, NONE, Data
from eprflow.errors import EprflowError
from eprflow.physics.geometry import AXES
from eprflow.reading.files import CutOff, InputFile, as_text
from eprflow.reading.stacks import RECORDED, Stack, axes_named, in_3d, note, require_size, single_frame

PLAIN_PROPERTIES = "species:S:1:pos:R:3"
USUAL_NAMES = {
    "positions": "pos position positions",
    "orientation": "orientation g dipole dipoles dipole_orientation mu direction theta angle",
    "velocity": "velo vel velocity velocities p",
    "force": "forces force",
    "torque": "torques torque",
    "id": "id",
    "types": "species type",
    "radii": "radius",
}


def recognises(file: InputFile, settings: Data) -> bool:
    """Return whether the file starts with a count, followed by the names of its columns or by a particle."""
    pattern = r"\s*\d+[ \t]*\n(.*(Properties|Lattice)=|.*\n\s*\w+([ \t]+[-+.\d]\S*){3})"
    return bool(re.match(pattern, file.start_as_text, re.IGNORECASE))


def read(file: InputFile, settings: Data) -> Iterator[Stack]:
    """Yield the frames of an XYZ file, one at a time."""
    lines, number = map(as_text, file.lines()), 0
    try:
        for first in (line for line in lines if not line.isspace()):
            where = f"{file.name}, frame {number}"
            if not first.strip().isdecimal():
                raise EprflowError(f"{where}: expected the number of particles, not {first.strip()[:40]!r}")
            require_size(int(first), where)
            comment, rows = next(lines, ""), list(itertools.islice(lines, int(first)))
            is_unfinished = rows and not rows[-1].endswith("\n") and len(rows[-1].split()) < len(rows[0].split())
            if len(rows) < int(first) or is_unfinished:
                raise CutOff
            try:
                frame = _frame(number, comment, rows, settings, where)
            except EprflowError:
                raise
            except (ValueError, IndexError) as error:
                raise EprflowError(f"{where}: the lines are malformed ({error})") from None
            yield frame
            number += 1
    except CutOff:
        note(f"{file.name}, frame {number}: the last frame is cut off, and was dropped")


def _properties(keys: dict[str, str], rows: Sequence[str]) -> dict[str, np.ndarray]:
    """Return each property as text on (particle, component)."""
    words = keys.get("properties", PLAIN_PROPERTIES).split(":")
    cells = np.array([row.split() for row in rows])
    properties, first = {}, 0
    for name, width in zip(words[::3], map(int, words[2::3]), strict=True):
        properties[name.lower()] = cells[:, first : first + width]
        first += width
    if first > cells.shape[1] or ("properties" in keys and first < cells.shape[1]):
        raise ValueError(f"{cells.shape[1]} values stand under {first} names")
    return properties


def _box(keys: dict[str, str]) -> dict[str, Any]:
    if "lattice" not in keys:
        return {}
    periodic = keys.get("pbc", "T T T").upper().split()
    return {
        "box": np.array(keys["lattice"].split(), float).reshape(3, 3),
        "origin": in_3d(keys.get("origin", "0 0 0").split()[:3]),
        "bounded": tuple(axis for axis, flag in zip(AXES, periodic, strict=False) if flag[0] in "F0"),
    }


def _frame(number: int, comment: str, rows: Sequence[str], settings: Data, where: str) -> Stack:
    keys = {key.lower(): value.strip('"') for key, value in re.findall(r'(\w+)\s*=\s*("[^"]*"|\S+)', comment)}
    properties, fields = _properties(keys, rows), _box(keys)

    def values_of(role: str, named: Sequence[str] = ()) -> np.ndarray | None:
        if named in ((), AUTO):
            return next((properties[name] for name in USUAL_NAMES[role].split() if name in properties), None)
        if not all(name.lower() in properties for name in named):
            raise EprflowError(f"{where}: `data.{role}` should name some of {', '.join(properties)}")
        return np.concatenate([properties[name.lower()] for name in named], -1)

    names_axes = axes_named(settings.positions) and not set(settings.positions) <= set(properties)
    if (text := values_of("positions", () if names_axes else settings.positions)) is None:
        raise EprflowError(f"{where}: the positions are missing: expected `pos`, but found {', '.join(properties)}")
    x = text.astype(float)
    x[:, :3] -= fields.get("origin", np.zeros(3))[: x.shape[1]]
    for role in ("orientation", *RECORDED):
        named = getattr(settings, role)
        is_wanted = named != NONE and (named or role == "orientation")
        if is_wanted and (text := values_of(role, named)) is not None:
            fields[role] = text.astype(float)
    for field, role, dtype in (("ids", "id", np.int64), ("types", "types", str), ("radii", "radii", float)):
        if (text := values_of(role, (settings.id,) if role == "id" and settings.id else ())) is not None:
            fields[field] = text[:, 0].astype(dtype)
    step = float(keys.get("timestep", keys.get("step", number)))
    time = float(keys["time"]) if "time" in keys and settings.dt == 1 else None
    return single_frame(where, step=step, time=time, x=x, **fields)
