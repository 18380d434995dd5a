"""The formats of particles, each of which has a reader."""

from collections.abc import Iterator

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.reading import arrays, hoomd, lammps, tables, xyz
from eprflow.reading.files import InputFile
from eprflow.reading.stacks import Stack

# A reader is a module with `recognises(file, settings)` and `read(file, settings)`, which yields stacks of frames.
# Tables come last, since the search for their header consumes the file's top.
READERS = {
    lammps: "a LAMMPS text dump",
    hoomd: "a GSD file",
    arrays: "or NPZ or Zarr arrays, or an NPY array",
    xyz: "extended XYZ",
    tables: "a table of tracks, as text or Parquet, with the columns x and y or those named in `data.positions`",
}


def read(file: InputFile, settings: Data) -> Iterator[Stack]:
    """Return the frames of one file, from the first reader that recognises it."""
    for reader in READERS:
        if reader.recognises(file, settings):
            return reader.read(file, settings)
    if file.path.is_dir():
        problem = f"{file.name} is a folder, but no Zarr group; name its files with a glob"
    else:
        problem = f"{file.name}: the format is unknown (it starts {file.start[:60]!r})"
    raise EprflowError(
        f"{problem}. eprflow reads {', '.join(READERS.values())}. A file may be compressed with gzip, bzip2, xz, lzma,"
        " zstd, lz4 or zip"
    )
