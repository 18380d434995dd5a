"""Averages of the fields: over the cells of a map, and against one coordinate."""
