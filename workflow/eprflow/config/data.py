"""The config's section `data`, which says how to read a user's files."""

from numbers import Integral
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from eprflow.schema import Count, Listed, Natural, Number, Positive, Section, Share, later
from eprflow.storage.sources import matching_files


def _words(value: Any) -> Any:
    return value.split() if isinstance(value, str) else value


def _run(value: Any) -> Any:
    """Turn a run's number into text, so that the choice has one type and a wrong choice gets one message."""
    if value is None or value in ("first", "last", "all"):
        return value
    if not str(value).isdecimal() or int(value) < 1:
        raise ValueError("should be 'first', 'last', 'all' or a run's number, counted from 1")
    return str(value)


def _name_or_number(value: Any) -> Any:
    """Turn a column's number, which YAML gives as an integer, into text."""
    return str(value) if isinstance(value, Integral) and not isinstance(value, bool) else value


def _one_or_several(value: Any) -> Any:
    """Join a list of columns with commas, so that the setting is text however it was given."""
    return ",".join(map(str, value)) if isinstance(value, list | tuple) else _name_or_number(value)


Column = Annotated[str, BeforeValidator(_name_or_number)]
# A name may hold blanks or commas, so a list within one entry is split only once the file's names are known.
Selection = Annotated[tuple[Column, ...], Listed]
Columns = Annotated[tuple[Column, ...], Listed, BeforeValidator(_words)]
AUTO, NONE = ("auto",), ("none",)  # in place of names: the usual columns if they are there, and no columns


class Data(Section):
    path: str
    positions: Annotated[Columns, Field(max_length=64)] = ()
    id: Annotated[str | None, BeforeValidator(_one_or_several)] = None
    orientation: Annotated[Columns, Field(max_length=4)] = ()
    velocity: Annotated[Columns, Field(max_length=3)] = ()
    force: Annotated[Columns, Field(max_length=16)] = ()
    torque: Annotated[Columns, Field(max_length=16)] = ()
    time: Column | None = None
    channels: Selection = later(())
    angles: Selection = later(())
    velocities: Selection = later(())
    trials: Selection = later(())
    bonds: Annotated[str, Field(min_length=1)] | None = later(None)
    rigid: bool = later(False)
    join: Literal["auto", "none", "particles", "frames"] = later("auto")
    mend: bool = later(True)
    mirrored: bool = False
    gaps: bool = False
    likelihood: Annotated[float, Field(ge=0, le=1), Number] = 0.6
    quaternion: Literal["auto", "wxyz", "xyzw"] = "auto"
    body_axis: Literal["auto", "x", "y", "z", "-x", "-y", "-z"] = "auto"
    angle_unit: Literal["auto", "radians", "degrees"] = "auto"
    run: Annotated[str | None, BeforeValidator(_run)] = None
    skip: Natural = 0
    stride: Count = 1
    dt: Positive = 1.0
    held_out: Annotated[float, Field(gt=0, lt=1), Number] = 0.25
    gap: Share = 0.05

    @property
    def states_dt(self) -> bool:
        """Whether the user gives the time per frame or timestep. The default of 1 leaves that to the file."""
        return self.dt != 1

    @property
    def names_bonds(self) -> bool:
        """Whether `bonds` names a file."""
        return self.bonds is not None and self.bonds.lower() != "none"

    @property
    def bond_files(self) -> list[Path]:
        """The files that `bonds` names. Like `path`, it may be a glob, and is relative to the working directory."""
        return matching_files(self.bonds) if self.bonds and self.names_bonds else []
