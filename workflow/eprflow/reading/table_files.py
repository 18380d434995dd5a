"""The formats that hold a table, other than delimited text. Both tracks and time series may come in any of them."""

from eprflow.config.data import Data
from eprflow.reading import arrays, cells
from eprflow.reading.cells import Table
from eprflow.reading.files import InputFile


def recognises(file: InputFile) -> bool:
    """Return whether the file has one of these formats. The file can still be read in any way afterwards."""
    return file.start.startswith(cells.PARQUET) or arrays.has_named_fields(file)


def table(file: InputFile, settings: Data) -> Table:
    """Return the table in a file that `recognises` accepts."""
    if file.start.startswith(cells.PARQUET):
        return cells.from_parquet(file)
    return cells.from_records(arrays.mapped(file.seekable, file), file.name, file.scratch)
