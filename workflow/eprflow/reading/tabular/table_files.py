"""The formats that hold a table, other than delimited text. Both tracks and time series may come in any of them."""

from eprflow.config.data import Data
from eprflow.reading.files import InputFile
from eprflow.reading.groups.numpy_files import has_named_fields, mapped
from eprflow.reading.tabular import cells
from eprflow.reading.tabular.cells import Table
from eprflow.reading.trackers import mtrackj, pandas_hdf5, sleap, spreadsheets, trackmate

# Each is a module with `recognises(file)` and `table(file, settings)`.
TRACKERS = (sleap, trackmate, mtrackj)
FORMATS = (*TRACKERS, pandas_hdf5, spreadsheets)


def recognises(file: InputFile) -> bool:
    """Return whether the file has one of these formats. The file can still be read in any way afterwards."""
    is_records = file.start.startswith(cells.PARQUET) or has_named_fields(file)
    return is_records or any(reader.recognises(file) for reader in FORMATS)


def holds_tracks(file: InputFile) -> bool:
    """Return whether the file is a tracker's own, which cannot hold a time series."""
    return any(reader.recognises(file) for reader in TRACKERS)


def table(file: InputFile, settings: Data) -> Table:
    """Return the table in a file that `recognises` accepts."""
    for reader in FORMATS:
        if reader.recognises(file):
            return reader.table(file, settings)
    if file.start.startswith(cells.PARQUET):
        return cells.from_parquet(file)
    return cells.from_records(mapped(file.seekable, file), file.name, file.scratch)
