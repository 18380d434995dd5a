"""Reading other programs' files into stores. Start at `importing`, or at `series` for channels against time.

One of the readers that `formats` lists turns a file into stacks of frames, which `frame` defines.
`runs` puts the frames of all files in order. `recording` checks and converts them, and `importing` stores them.
"""
