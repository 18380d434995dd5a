"""Extended XYZ: a count, a line of `key=value` that names the columns, and a line for each particle."""

import io
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from eprflow.config.data import AUTO, NONE, Data
from eprflow.errors import EprflowError
from eprflow.reading.frame import Stack, note, require_size, single_frame
from eprflow.reading.lines import CutOff, Lines, encoding

PLAIN = "species:S:1:pos:R:3"
USUAL = {
    "positions": "pos position positions",
    "orientation": "orientation g dipole dipoles dipole_orientation mu direction theta angle",
    "velocity": "velo vel velocity velocities p",
    "force": "forces force",
    "torque": "torques torque",
    "id": "id",
    "types": "species type",
    "radii": "radius",
}


def recognises(start: bytes) -> bool:
    """Whether it starts with a count, a comment, and a particle or the columns' names."""
    text = start.decode(encoding(start), "replace").replace("\r\n", "\n").replace("\r", "\n")
    return bool(re.match(r"\s*\d+[ \t]*\n(.*(Properties|Lattice)=|.*\n\s*\w+([ \t]+[-+.\d]\S*){3})", text, re.I))


def _keys(line: str) -> dict[str, str]:
    return {key.lower(): value.strip('"') for key, value in re.findall(r'(\w+)\s*=\s*("[^"]*"|\S+)', line)}


def _properties(keys: dict[str, str], rows: Sequence[str]) -> dict[str, np.ndarray]:
    """As text on (particle, component)."""
    words, cells, found, first = (
        keys.get("properties", PLAIN).split(":"),
        np.array([row.split() for row in rows]),
        {},
        0,
    )
    for name, width in zip(words[::3], map(int, words[2::3]), strict=True):
        found[name.lower()], first = cells[:, first : first + width], first + width
    if first > cells.shape[1] or ("properties" in keys and first < cells.shape[1]):
        raise ValueError(f"{cells.shape[1]} values stand under {first} names")
    return found


def _chosen(properties: dict[str, np.ndarray], role: str, named: Sequence[str], where: str) -> np.ndarray | None:
    if named in ((), AUTO):
        return next((properties[name] for name in USUAL[role].split() if name in properties), None)
    if not all(name.lower() in properties for name in named):
        raise EprflowError(f"{where}: `data.{role}` should name some of {', '.join(properties)}")
    return np.concatenate([properties[name.lower()] for name in named], -1)


def _cell(keys: dict[str, str], where: str) -> dict[str, Any]:
    if "lattice" not in keys:
        return {"box": None, "origin": np.zeros(2)}
    lattice = np.array(keys["lattice"].split(), float).reshape(3, 3)
    if lattice[0, 1] or lattice[1, 0]:
        raise EprflowError(f"{where}: the box is tilted; only rectangular boxes are supported")
    periodic = keys.get("pbc", "T T T").upper().split()
    bounded = tuple(axis for axis, flag in zip("xy", periodic, strict=False) if flag[0] in "F0")
    origin = np.array(keys.get("origin", "0 0").split()[:2], float)
    return {"box": np.diag(lattice)[:2], "origin": origin, "bounded": bounded}


def _frame(number: int, comment: str, rows: Sequence[str], settings: Data, where: str) -> Stack:
    keys = _keys(comment)
    properties, cell, own = _properties(keys, rows), _cell(keys, where), dict[str, Any]()
    if (x := _chosen(properties, "positions", settings.positions, where)) is None:
        raise EprflowError(f"{where}: the positions are missing: expected `pos`, but found {', '.join(properties)}")
    x = x.astype(float)
    x[:, :2] -= cell["origin"]
    g = None if settings.orientation == NONE else _chosen(properties, "orientation", settings.orientation, where)
    for role in ("velocity", "force", "torque"):
        named = getattr(settings, role)
        if named not in ((), NONE) and (values := _chosen(properties, role, named, where)) is not None:
            own[role] = (values[:, -1] if role == "torque" else values[:, :2]).astype(float)
    for field, role, kind in (("ids", "id", np.int64), ("types", "types", str), ("radii", "radii", float)):
        named = (settings.id,) if role == "id" and settings.id else ()
        if (values := _chosen(properties, role, named, where)) is not None:
            own[field] = values[:, 0].astype(kind)
    step = float(keys.get("timestep", keys.get("step", number)))
    time = float(keys["time"]) if "time" in keys and settings.dt == 1 else None
    orientation = x[:, :0] if g is None else g.astype(float)
    return single_frame(where, step=step, x=x, orientation=orientation, direction_only=False, time=time, **cell, **own)


def read(stream: io.BufferedReader, name: str, settings: Data) -> Iterator[Stack]:
    lines, number = Lines(stream), 0
    try:
        for first in (line for line in lines if not line.isspace()):
            where = f"{name}, frame {number}"
            if not first.strip().isdecimal():
                raise EprflowError(f"{where}: expected the number of particles, not {first.strip()[:40]!r}")
            require_size(int(first), where)
            comment, rows = next(lines, ""), lines.take_text(int(first))
            unfinished = rows and not rows[-1].endswith("\n") and len(rows[-1].split()) < len(rows[0].split())
            if len(rows) < int(first) or unfinished:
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
        note(f"{name}, frame {number}: the last frame is cut off, and was dropped")
