"""Channels against time, from files, arrays or DataFrames.

`sources` copies the input into a `sheet` of numbers, with the help of `text` and `variables`. `rows` parts the rows
into trials and numbers their frames, by a `clock`. `channels` decides what each column is, from its name (`names`) and
its values (`alike`, `angles`, `velocities`). `importing` writes the store. `recognising` tells a series from tracks.
"""

from eprflow.reading.series.importing import import_series
from eprflow.reading.series.recognising import is_series

__all__ = ["import_series", "is_series"]
