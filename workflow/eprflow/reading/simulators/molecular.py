"""The binary trajectories of molecular dynamics: DCD, XTC and TRR here, and H5MD and NetCDF in `molecular_arrays.py`.

MDAnalysis decodes the frames. Only its layer of files is used, which needs no topology, converts no units, and neither
writes nor reads the caches of offsets that its readers keep beside a trajectory.
"""

import contextlib
import importlib
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from eprflow.config.data import AUTO, NONE, Data
from eprflow.errors import EprflowError
from eprflow.reading.files import CutOff, InputFile
from eprflow.reading.simulators import molecular_arrays
from eprflow.reading.simulators.molecular_arrays import Clocks, as_typed, cell_edges
from eprflow.reading.stacks import RECORDED, Metadata, NoOrientation, Stack, note, require_size, single_frame

XTC, TRR, LARGE_XTC = (number.to_bytes(4, "big") for number in (1995, 1993, 2023))
DCD = tuple((84).to_bytes(4, order) + b"CORD" for order in ("little", "big"))  # type: ignore[arg-type]
TRR_VERSION = b"GMX_trn_file"
AKMA = 0.04888821  # picoseconds in the unit of time of CHARMM, which NAMD, OpenMM and MDAnalysis write too
DCD_PROGRAMS = {"LAMMPS": "LAMMPS", "HOOMD": "HOOMD-blue", "OpenMM": "OpenMM", "NAMD": "NAMD"}  # by a word in the title
GROMACS_UNITS = Metadata(length_unit="nm", time_unit="ps")
JUDGED_FRAMES = 8  # from which it is judged what the frames hold, and whether their steps and times mean anything

Frame = dict[str, Any]  # fields of a stack, without the frame's axis


def _format(file: InputFile) -> str:
    if file.start.startswith(DCD):
        return "DCD"
    if file.start.startswith(TRR) and TRR_VERSION in file.start[:32]:
        return "TRR"
    has_count_twice = file.start[4:8] == file.start[52:56]
    return "XTC" if file.start.startswith((XTC, LARGE_XTC)) and has_count_twice else ""


def recognises(file: InputFile, settings: Data) -> bool:
    return bool(_format(file)) or molecular_arrays.recognises(file)


def read(file: InputFile, settings: Data) -> Iterator[Stack]:
    """Yield the frames of a trajectory, in the file's own units."""
    if not (kind := _format(file)):
        yield from molecular_arrays.read(file, settings)
        return
    frames = _whole_frames(file, _dcd_frames(file) if kind == "DCD" else _xdr_frames(file, kind))
    if not (first := list(itertools.islice(frames, JUDGED_FRAMES))):
        return
    unwanted = _unwanted(first, settings, f"{file.name}: this {kind} file")
    clocks = Clocks.judged(*([frame[name] for frame in first] for name in ("step", "time")))
    for number, frame in enumerate(itertools.chain(first, frames)):
        timing = clocks.fields(frame["step"], frame["time"], number, frame["metadata"], settings)
        yield single_frame(f"{file.name}, frame {number}", **frame | dict.fromkeys(unwanted) | timing)


def _library(name: str, file: InputFile) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):
            return importlib.import_module(f"MDAnalysis.lib.formats.{name}")
    except ImportError:
        raise EprflowError(
            f"{file.name}: is in the format {_format(file)}, which eprflow reads through MDAnalysis (its extra"
            " `molecular`). Install that with: pip install mdanalysis"
        ) from None


def _whole_frames(file: InputFile, frames: Iterator[Frame]) -> Iterator[Frame]:
    count = 0
    try:
        for frame in frames:
            yield frame
            count += 1
    except CutOff:
        note(f"{file.name}, frame {count}: the last frame is cut off, and was dropped")


def _unwanted(first: list[Frame], settings: Data, file: str) -> list[str]:
    """Return the recorded quantities to leave out, and refuse settings that name what these formats cannot hold."""
    if settings.orientation not in ((), NONE, AUTO):
        raise NoOrientation(f"{file} has no columns for `data.orientation` to name. Leave that key out")
    unwanted = [] if settings.orientation != NONE else ["orientation"]
    for name in RECORDED:
        held = [frame.get(name) is not None for frame in first]
        wanted = getattr(settings, name)
        if wanted not in ((), NONE, AUTO) and not all(held):
            raise EprflowError(f"{file} lacks the {name} in some or all frames. Leave out `data.{name}`")
        if wanted == AUTO and any(held) and not all(held):
            note(f"{file} has the {name} in only some frames, so it was not read. Save it as often as the positions")
        if wanted in ((), NONE) or not all(held):
            unwanted.append(name)
    return unwanted


def _dcd_edges(cell: np.ndarray) -> np.ndarray | None:
    """Return a DCD frame's box. Its six numbers are a, γ, b, β, α and c, with the angles in degrees or as cosines."""
    cell = np.nan_to_num(cell)  # in 2D, HOOMD divides by a side of 0
    lengths, angles = cell[[0, 2, 5]], cell[[4, 3, 1]]
    if not lengths.any():
        return None
    if (np.abs(angles) <= 1).all():
        return cell_edges(lengths, angles)
    if ((angles > 0) & (angles < 180)).all():
        return cell_edges(lengths, np.cos(np.radians(angles)))
    return cell[[[0, 1, 3], [1, 2, 4], [3, 4, 5]]]  # CHARMM's symmetric matrix of edges


def _dcd_frames(file: InputFile) -> Iterator[Frame]:
    with _library("libdcd", file).DCDFile(str(file.seekable)) as dcd:
        header = dcd.header
        require_size(header["natoms"], file.name)
        program = next((name for word, name in DCD_PROGRAMS.items() if word in header["remarks"]), "")
        period, time_step = max(header["nsavc"], 1), float(as_typed(np.float32(header["delta"])))
        if program in ("LAMMPS", "HOOMD-blue"):  # they keep their own units, and HOOMD states no time step
            metadata = Metadata(program)
        elif period == time_step == 1:  # VMD and MDTraj write these in place of a time
            metadata, time_step = Metadata(program, "Å"), 0
        else:
            metadata, time_step = Metadata(program, "Å", "ps"), float(f"{time_step * AKMA:.6g}")
        for number in range(len(dcd)):
            x, cell = dcd.read()
            step, edges = header["istart"] + number * period, _dcd_edges(np.array(cell))
            frame = {"step": step, "time": step * time_step if time_step > 0 else None, "metadata": metadata}
            frame |= {"x": np.array(x[:, :3]), "box": edges}
            yield _from_hoomd(frame) if program == "HOOMD-blue" and edges is not None else frame
    if not _ends_with_a_whole_record(file):
        raise CutOff


def _ends_with_a_whole_record(file: InputFile) -> bool:
    """Return whether a DCD file does. As in all of Fortran's files, each record's length stands before and after it."""
    content = np.memmap(file.seekable, np.uint8, "r")
    mark = content[-4:].tobytes()
    length = int.from_bytes(mark, "little" if file.start[0] else "big")
    return length > 0 and content[-length - 8 : -length - 4].tobytes() == mark


def _from_hoomd(frame: Frame) -> Frame:
    """HOOMD's box is centred on 0. In 2D, its option `angle_z` stores each particle's angle in the place of z."""
    x, origin = frame["x"], -frame["box"].sum(axis=0) / 2
    if frame["box"][2, 2]:
        return frame | {"x": x - origin, "origin": origin}
    return frame | {"x": (x - origin)[:, :2], "origin": origin, "orientation": x[:, 2:] if x[:, 2].any() else None}


def _until_the_end(xdr: Any, file: InputFile, kind: str) -> Iterator[Any]:
    """Yield the library's frames. One that cannot be read is cut off if nothing follows it, and otherwise damaged."""
    try:
        yield from xdr
    except OSError:
        number = xdr.tell()
        with contextlib.suppress(OSError):
            if next(xdr, None) is None:
                raise CutOff from None
        raise EprflowError(f"{file.name}, frame {number}: the {kind} file is damaged here") from None


def _xdr_frames(file: InputFile, kind: str) -> Iterator[Frame]:
    if file.start.startswith(LARGE_XTC):
        raise EprflowError(f"{file.name}: is in the form of XTC for very large systems, which is not read")
    without_positions = 0
    with getattr(_library("libmdaxdr", file), f"{kind}File")(str(file.seekable)) as xdr:
        require_size(xdr.n_atoms, file.name)
        for frame in _until_the_end(xdr, file, kind):
            if kind == "TRR" and not frame.hasx:
                without_positions += 1
                continue
            file.allowance.spend(frame.x.nbytes, f"{file.name}: the frames unpack to at least")
            fields = {"step": frame.step, "time": float(as_typed(np.float32(frame.time))), "metadata": GROMACS_UNITS}
            fields |= {"x": frame.x, "box": frame.box.astype(float) if frame.box.any() else None}
            if kind == "TRR":
                fields |= {"velocity": frame.v if frame.hasv else None, "force": frame.f if frame.hasf else None}
            yield fields
    if without_positions:
        note(f"{file.name}: {without_positions:,} frames have no positions, and were dropped")
