"""Telling a file's format from its content, and reading its frames."""

import contextlib
import lzma
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from backports import zstd

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.reading import arrays, hoomd, lammps, npy, tables, xyz
from eprflow.reading.compression import Allowance, unpacked
from eprflow.reading.frame import Stack, note

FORMATS = (
    "a LAMMPS text dump, a GSD file, or NPZ or Zarr arrays; extended XYZ; an NPY array; or a table of tracks, as text"
    " or Parquet, with the columns x and y or those named in `data.positions`;"
    " a file may be compressed with gzip, bzip2, xz, lzma, zstd, lz4 or zip"
)
DAMAGE = (OSError, EOFError, RuntimeError, ValueError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, zstd.ZstdError)
TELLING_BYTES = 1024
HEADER_BYTES = 2**20  # a file without a table's header in these is not read further


def read(path: Path, settings: Data, allowance: Allowance, scratch: Path | None = None) -> Iterator[Stack]:
    """The frames of one file or Zarr store, as they come. Copies that have to be made go under `scratch`."""
    try:
        yield from _read(path, settings, allowance, scratch)
    except EprflowError:
        raise
    except DAMAGE as error:
        raise EprflowError(f"{path} is not readable as a trajectory: {error}") from error


def _read(path: Path, settings: Data, allowance: Allowance, scratch: Path | None) -> Iterator[Stack]:
    if path.is_dir():
        if not arrays.is_store(path):
            raise EprflowError(f"{path} is a folder, but no Zarr group; name its files with a glob. Reads {FORMATS}")
        yield from arrays.read(path, str(path), settings, allowance)
        return
    with unpacked(path, allowance) as (stream, compressed), contextlib.ExitStack() as stack:
        start = stream.peek(TELLING_BYTES)[:TELLING_BYTES]
        if not start:
            note(f"{path} is empty")
            return
        if lammps.recognises(start):
            yield from lammps.read(stream, str(path), settings)
            return
        if xyz.recognises(start):
            yield from xyz.read(stream, str(path), settings)
            return
        if not start.startswith((hoomd.MAGIC, arrays.MAGIC, npy.MAGIC, tables.PARQUET)):
            top = stream.read(HEADER_BYTES)
            if not tables.has_header(top, settings):
                raise EprflowError(f"{path}: the format is unknown (it starts {start[:60]!r}). eprflow reads {FORMATS}")
            yield from tables.frames(tables.of_text(top, stream, str(path), settings, scratch), settings)
            return
        folder, plain = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=scratch))), path
        if compressed:  # these formats need to seek
            plain = folder / "unpacked"
            with plain.open("wb") as copy:
                shutil.copyfileobj(stream, copy)
            allowance = Allowance(allowance.limit)  # its bytes have been counted once
        if start.startswith(hoomd.MAGIC):
            yield from hoomd.read(plain, str(path), settings, folder)
        elif start.startswith(npy.MAGIC):
            yield from npy.read(plain, str(path), settings, allowance, scratch)
        elif start.startswith(tables.PARQUET):
            yield from tables.frames(tables.of_parquet(plain, str(path), allowance, scratch), settings)
        else:
            yield from arrays.read(plain, str(path), settings, allowance)
