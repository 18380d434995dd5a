"""Which columns of a LAMMPS dump hold what. `dump_modify colname` lets users rename any of them."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from eprflow.config.data import AUTO, NONE, Data
from eprflow.errors import EprflowError
from eprflow.reading.frame import NoOrientation

# Names are compared in lower case and without punctuation. {} stands for the axis.
POSITIONS = ("{}", "{}u", "{}s", "{}su", "pos{}", "position{}", "{}pos", "r{}")
SCALED = ("xs", "xsu")
IDS = ("id", "atomid", "particleid", "particleidentifier", "tag")
TYPES = ("type", "typelabel", "atomtype", "particletype")
ORIENTATIONS = (
    "mux muy muz",
    "mux muy",
    "quatw quati quatj quatk",
    "qw qx qy qz",
    "orientationw orientationx orientationy orientationz",
    "dipolex dipoley dipolez",
    "dipolex dipoley",
)
ANGLES = ("theta", "angle", "vtheta", "vangle")


class Layout(NamedTuple):
    """The numbers of the columns; None where there is no such column."""

    position: list[int]
    scaled: bool
    orientation: list[int]
    velocity: list[int]
    force: list[int]
    torque: list[int]
    id: int | None
    type: int | None
    radius: int | None
    diameter: int | None


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def _usual_orientations(columns: Sequence[str]) -> Iterator[list[str]]:
    yield from (names.split() for names in ORIENTATIONS)
    for name in map(_plain, columns):  # such as c_q[1] to c_q[4], in either order
        if stem := re.fullmatch(r"(c\w*(?:q|orient)\w*|q|quat|quaternion|orient|orientation)4", name):
            yield [f"{stem[1]}{i}" for i in (1, 2, 3, 4)]
    yield from (["q0", "q1", "q2", "q3"], *([name] for name in ANGLES))


def layout(columns: Sequence[str], settings: Data, where: str) -> Layout:
    known = {_plain(name): number for number, name in reversed(list(enumerate(columns)))}
    found = f"but found {' '.join(columns)}"

    def named(names: Sequence[str], what: str) -> list[int]:
        if not set(names) <= set(columns):
            raise EprflowError(f"{where}: the {what} are missing: expected the columns {' '.join(names)}, {found}")
        return [columns.index(name) for name in names]

    def first_of(*names: str) -> int | None:
        return next((known[name] for name in names if name in known), None)

    def usual(choices: Iterator[list[str]], what: str, expected: str) -> list[int]:
        for names in choices:
            if set(names) <= set(known):
                return [known[name] for name in names]
        error = NoOrientation if what == "orientations" else EprflowError
        raise error(f"{where}: the {what} are missing: expected {expected}, {found}")

    def recorded(names: Sequence[str], usual: Sequence[str], what: str) -> list[int]:
        if names == AUTO:
            return [known[name] for name in usual] if set(usual) <= set(known) else []
        return [] if names == NONE else named(names, what)

    if settings.positions:
        position = named(settings.positions, "positions")
    else:
        pairs = ([form.format(axis) for axis in "xy"] for form in POSITIONS)
        position = usual(pairs, "positions", "x y, xu yu, xs ys, xsu ysu, or columns named in `data.positions`")
    if len(position) == 2 and (z := first_of(*(form.format("z") for form in POSITIONS))) is not None:
        position.append(z)
    if settings.orientation == NONE:
        orientation = []
    elif settings.orientation:
        orientation = named(settings.orientation, "orientations")
    else:
        expected = "mux muy, a quaternion, theta, or columns named in `data.orientation`"
        orientation = usual(_usual_orientations(columns), "orientations", expected)
    return Layout(
        position,
        scaled=_plain(columns[position[0]]) in SCALED,
        orientation=orientation,
        velocity=recorded(settings.velocity[:2], ["vx", "vy"], "velocities"),
        force=recorded(settings.force[:2], ["fx", "fy"], "forces"),
        torque=recorded(settings.torque[-1:], ["tqz"], "torques"),
        id=named([settings.id], "ids")[0] if settings.id else first_of(*IDS),
        type=first_of(*TYPES),
        radius=first_of("radius"),
        diameter=first_of("diameter"),
    )
