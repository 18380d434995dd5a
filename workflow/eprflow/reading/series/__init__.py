"""Channels against time, from files, arrays or DataFrames."""
