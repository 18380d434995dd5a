"""From a table of tracks to frames.

`tables` decides what each column holds, with the names in `columns` and the help of `times`, `labels` and `guessing`.
`joining` gathers the rows into recordings, `timeline` sorts them into frames, and `slots` gives each its place.
"""
