"""Saying what a file is that no reader takes, and what to do with it."""

from eprflow.errors import EprflowError
from eprflow.reading import groups
from eprflow.reading.files import InputFile
from eprflow.reading.tabular import cells

TRACK_FIRST = "eprflow needs positions, so track the particles first, with trackpy or TrackMate for example"
EXPORT = "Export the positions as a table, with the columns frame, particle, x and y"
PICKLE = "pickled Python objects, which could run code and are never opened"
# The bytes with which a file begins, what it then is, and what to do.
KNOWN_STARTS = [
    ((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "a TIFF image or stack", TRACK_FIRST),
    ((b"\x89PNG", b"\xff\xd8\xff", b"GIF8"), "an image", TRACK_FIRST),
    ((b"RIFF", b"\x1a\x45\xdf\xa3"), "a video or a sound", TRACK_FIRST),
    ((b"ZISRAWFILE", b"\xda\xce\xbe\x0a"), "a microscope's images", TRACK_FIRST),
    (
        (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
        PICKLE,
        f"If you trust the file, load it yourself. {EXPORT}",
    ),
    ((b"SQLite format 3",), "an SQLite database", EXPORT),
    ((b"RDX2", b"RDX3", b"X\n\0\0\0"), "data saved by R", f"{EXPORT}, with write.csv"),
    ((b"ARROW1", b"FEA1"), "a Feather table", "Save it as Parquet or as text"),
    ((b"%PDF",), "a PDF document", EXPORT),
    ((b"7z\xbc\xaf", b"Rar!"), "an archive", "Unpack it"),
    (
        (b"LAMMPS data file",),
        "a LAMMPS data file, which holds one frame",
        "Name a dump; this file can give its --bonds",
    ),
]
# Likewise, for bytes further into the file.
KNOWN_INSIDE = [
    (4, b"ftyp", "a video", TRACK_FIRST),
    (257, b"ustar", "a tar archive", "Unpack it"),
    (8, b"DUMPCUSTOM", "a binary LAMMPS dump", "Convert it with LAMMPS's binary2txt, or dump text"),
    (8, b"DUMPATOM", "a binary LAMMPS dump", "Convert it with LAMMPS's binary2txt, or dump text"),
    (0, b"LammpS RestartT", "a LAMMPS restart file, which holds one frame", "Name a dump"),
]
FORMATS = (
    "eprflow reads a LAMMPS text dump, a GSD file, or NPZ or Zarr arrays; also XYZ, DCD, XTC, NetCDF, HDF5, MATLAB,"
    " tables and spreadsheets. The manual's page on formats lists the programs"
)
MOST_QUOTED = 60  # characters


def _what_it_is(file: InputFile) -> tuple[str, str]:
    if group := groups.open_group(file):
        return f"in the format {group.kind}, without positions; it holds {groups.describe(group)}", EXPORT
    if file.path.is_dir():
        return "a folder, but no Zarr group", f"Name its files with a glob in quotes, such as {str(file.path / '*')!r}"
    for starts, kind, advice in KNOWN_STARTS:
        if file.start.startswith(starts):
            return kind, advice
    for offset, mark, kind, advice in KNOWN_INSIDE:
        if file.start.startswith(mark, offset):
            return kind, advice
    first = next((line.strip() for line in cells.top_lines(file) if line.strip()), "").replace("\t", " ")
    if not (first.isprintable() and first[:1].isascii() and first):
        return "a binary file whose format is unknown", EXPORT
    language = {"<": "XML or HTML", "{": "JSON", "[": "JSON"}.get(first[0], "text without a table of numbers")
    return f"{language}, and its format is unknown; it starts with {first[:MOST_QUOTED]!r}", EXPORT


def refusal(file: InputFile) -> EprflowError:
    kind, advice = _what_it_is(file)
    return EprflowError(f"{file.name} is {kind}. {advice}. {FORMATS}")
