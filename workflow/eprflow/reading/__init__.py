"""Reading other programs' files into stores. Start at `importing`, or at `series` for channels against time.

`formats` hands each file to its reader. Those in `simulators` and `arrays` yield the frames that `stacks` defines.
Those in `tabular` and `trackers` give a table, which `tracks` turns into frames and `mending` rids of flaws.
`runs` puts the frames of all files in order. `recording` checks and converts them, and `importing` stores them.
"""
