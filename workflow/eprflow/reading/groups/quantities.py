"""Which arrays of a container hold the positions, the orientations and the recorded quantities of many particles."""

import itertools
import shlex
from collections.abc import Sequence

import numpy as np

from eprflow.config.data import AUTO, NONE, Data
from eprflow.errors import EprflowError
from eprflow.reading.groups import axes
from eprflow.reading.groups.axes import AXIS, FRAME, PARTICLE, Field
from eprflow.reading.groups.times import Clocks
from eprflow.reading.groups.variables import Group, Variable, describe
from eprflow.reading.stacks import NoOrientation, axes_named, note
from eprflow.reading.tabular.text import is_called

# These patterns are for `Group.called`, so the first that is there wins. {} stands for the axis.
POSITIONS = "x positions? pos trajector(y|ies) trajs? coord(inate)?s? xyz? r tracks centroids? xs"
COMPONENTS = "{} {}s (pos(itions?)?|traj|centroid|r){} {}(pos(itions?)?|traj|coords?|centroid)"
ORIENTATIONS = "g theta thetas orientations? angles? headings? quaternions?"
RECORDED = {"velocity": "p v velocity velocities vel", "force": "force forces f", "torque": "torque torques"}
NOT_POSITIONS = "|".join([*ORIENTATIONS.split(), *" ".join(RECORDED.values()).split(), "box|cell|shape|images?"])
SERIES = r"(trial|channel|signal|series|feature|variable)s?"  # an array or a dimension of that name holds no particles

ANY_X = "|".join(f"{POSITIONS} {COMPONENTS}".replace("{}", "x").split())  # all positions, or their first component


def has_frames(group: Group, settings: Data) -> bool:
    """Return whether the group holds an array of frames, and not just the columns of a table."""
    if group.has_its_own_reader:
        return False
    if named := _named_positions(group, settings):
        return not named[0].is_vector and not named[0].dtype.names
    if _usual_positions(group):
        return True
    has_columns = any(x.is_vector for x in group.called(COMPONENTS.replace("{}", "x")))
    return not has_columns and bool(_other_arrays_of_frames(group))


def may_be_trials(group: Group, settings: Data) -> bool:
    """Return whether the frames can as well be a series on (trial, time, channel), as no name speaks of particles."""
    choices = _usual_positions(group) or [[variable] for variable in _other_arrays_of_frames(group)]
    if not choices or len(choices[0]) > 1 or group.called(f"{ORIENTATIONS} box"):
        return False
    array = choices[0][0]
    is_plain_x = group.kind == "MATLAB" and array.is_called("xs?")  # in NPZ and Zarr, x is eprflow's own name
    if array.is_called(ANY_X) and not is_plain_x:
        return False
    group.charge([array])
    return axes.runs_along_second_axis(array, Clocks(group, array, settings).length)


def _holds_frames(variables: Sequence[Variable]) -> bool:
    """Return whether the arrays could be positions of several particles. A single matrix is left to the tables."""
    first = variables[0]
    are_alike = all(variable.dtype.kind in "fiu" and variable.shape == first.shape for variable in variables)
    has_particles = first.ndim > 2 if len(variables) == 1 else not first.is_vector
    return are_alike and has_particles and bool(axes.possible_orders(variables))


def _named(group: Group, names: Sequence[str]) -> list[Variable]:
    """Return the variables with these names, or none if any is missing. One name may hold blanks."""
    joined = " ".join(names)
    variables = [whole] if (whole := group.named(joined)) else [*map(group.named, joined.replace(",", " ").split())]
    return [variable for variable in variables if variable] if all(variables) else []


def _named_positions(group: Group, settings: Data) -> list[Variable]:
    return [] if axes_named(settings.positions) or not settings.positions else _named(group, settings.positions)


def _components(group: Group, form: str) -> list[list[Variable]]:
    """Return each set of arrays for x, y and perhaps z whose names have this form."""
    sets = []
    for x in (x for x in group.called(form.format("x")) if not x.is_vector):
        y, z = ([v for v in group.called(form.format(axis), x) if v.shape == x.shape][:1] for axis in "yz")
        sets += [[x, *y, *z]] if y else []
    return sets


def _usual_positions(group: Group) -> list[list[Variable]]:
    """Return the positions with the most usual name. There are several if several groups hold that name."""
    matrices = [x for x in group.variables.values() if x.ndim > 1 and not x.is_vector]
    if not any(variable.is_called(ANY_X) for variable in matrices):
        return []
    whole = ([[variable] for variable in group.called(pattern)] for pattern in POSITIONS.split())
    split = (_components(group, form) for form in COMPONENTS.split())
    choices = (list(filter(_holds_frames, sets)) for sets in itertools.chain(whole, split))
    best = next(filter(None, choices), [])
    best = [variables for variables in best if variables[0].name == "x"] or best
    # An array x whose last axis is too long for components is only one of them, if there is a y like it.
    if best and best[0][0].shape[-1] > 3 and (pairs := list(filter(_holds_frames, _components(group, "{}")))):
        return pairs
    return best


def _other_arrays_of_frames(group: Group) -> list[Variable]:
    return [
        variable
        for variable in group.variables.values()
        if _holds_frames([variable])
        and not any(is_called(name, SERIES) for name in (variable.place[-1], *variable.dims[-1:]))
    ]


def positions(group: Group, settings: Data) -> list[Variable]:
    """Return the array of positions, or an array for each component."""
    where, is_named = group.where, bool(settings.positions) and not axes_named(settings.positions)
    if named := _named_positions(group, settings):
        if len({variable.shape for variable in named}) > 1 or len(named) > 3:
            raise EprflowError(
                f"{where}: the positions need up to three arrays of one shape; it holds {describe(group)}"
            )
        if not named[0].is_real or not axes.possible_orders(named):
            raise EprflowError(
                f"{where}: {named[0].name} has shape {named[0].shape}; it should be ([replica,] frame, particle, 2 or"
                f" 3), and hold real numbers. The file holds {describe(group)}"
            )
        return named
    others = [[variable] for variable in _other_arrays_of_frames(group)]
    choices = _usual_positions(group) or [other for other in others if not other[0].is_called(NOT_POSITIONS)]
    if len(choices) == 1 and not is_named:
        if not _usual_positions(group):
            note(f"{where}: {choices[0][0].name} was taken for the positions, as no other array has a fitting shape")
        return choices[0]
    if is_named or not choices:
        problem = f"the positions `{' '.join(settings.positions) if is_named else 'x'}` are missing"
    else:
        problem = "several arrays could be the positions"
    example = shlex.join(variable.name for variable in (choices or others)[0])
    raise EprflowError(
        f"{where}: {problem}; the file holds {describe(group)}. Name the right array in `data.positions`, as with"
        f" --positions {example}"
    )


def refuse_unnamed_components(group: Group, matrix: Variable) -> None:
    """Say how to read a matrix as positions, if another is named like it with a y for its x, or alone has its shape."""
    named_alike = (group.variables.get(other.join(matrix.name.rsplit(letter, 1))) for letter, other in ("xy", "XY"))
    partners = [variable for variable in named_alike if variable and variable is not matrix]
    if not partners and min(matrix.shape) > 3:  # it is then no vector, and its columns are no components
        partners = [other for other in group.variables.values() if other.shape == matrix.shape and other is not matrix]
    if len(partners) == 1 and _holds_frames([matrix, *partners]):
        raise EprflowError(
            f"{group.where}: the positions are missing; the file holds {describe(group)}. Name their arrays in"
            f" `data.positions`, as with --positions {shlex.join([matrix.name, partners[0].name])}"
        )


def by_labels(group: Group, x: Field) -> Field:
    """Put the components in the order x, y, z, if the coordinate of their dimension labels them otherwise."""
    first = x.variables[0]
    labels = group.named(first.dims[x.order.index(AXIS)]) if first.dims and AXIS in x.order else None
    if labels is None or labels.is_real or labels.shape != (x.length(AXIS),):
        return x
    letters = [str(label).lower() for label in group.whole(labels)]
    is_shuffled = set(letters) <= set("xyz") and letters != sorted(letters)
    return x._replace(components=np.argsort(letters).tolist()) if is_shuffled else x


def orientation(group: Group, x: Field, settings: Data, is_needed: bool) -> Field | None:
    """Return the orientations. Their lack is an error if they are needed, or named in the settings."""
    if settings.orientation == NONE:
        return None
    if settings.orientation:  # several names are the components, or else alternatives
        choices = [_named(group, settings.orientation), *(_named(group, [name]) for name in settings.orientation)]
    else:
        choices = [[variable] for variable in group.called(ORIENTATIONS, x.variables[0])]
    for variables in filter(None, choices):
        if (field := axes.alongside(variables, x)) and field.length(AXIS) <= 4:
            return field
        if settings.orientation or (is_needed and variables[0].name in ("g", "theta")):
            raise EprflowError(
                f"{group.where}: {variables[0].name} has shape {variables[0].shape}, which does not fit {x.name} of"
                f" shape {x.variables[0].shape}"
            )
        if variables[0].size >= x.length(FRAME) * x.length(PARTICLE) > 1:
            note(f"{group.where}: {variables[0].name} was left out, as its shape does not fit {x.name}")
    if is_needed or settings.orientation:
        expected = f"`{' '.join(settings.orientation)}`" if settings.orientation else "`g` or `theta`"
        raise NoOrientation(
            f"{group.where}, frame 0: the orientations, {expected}, are missing; the file holds {describe(group)}."
            " Name another array in `data.orientation`, or set that to none"
        )
    return None


def recorded(group: Group, x: Field, settings: Data) -> dict[str, Field]:
    """Return the velocities, forces and torques that the settings ask for."""
    fields = {}
    for name, usual in RECORDED.items():
        if (wanted := getattr(settings, name)) in ((), NONE):
            continue
        choices = [] if wanted == AUTO else [_named(group, wanted)]
        if wanted == AUTO or len(wanted) > 1:
            choices += [[variable] for variable in group.called(usual, x.variables[0])]
            choices += [] if name == "torque" else _components(group, name[0] + "{}")
        widths = (1, 3) if name == "torque" else (x.length(AXIS),)
        fitting = (axes.alongside(variables, x) for variables in choices if variables)
        if field := next((field for field in fitting if field and field.length(AXIS) in widths), None):
            fields[name] = field
        elif wanted != AUTO:
            what, shape = "velocities" if name == "velocity" else f"{name}s", x.variables[0].shape
            expected = f"`{' '.join(wanted)}` to go with {x.name} of shape {shape}"
            raise EprflowError(f"{group.where}: the {what} are missing: expected {expected}")
    return fields
