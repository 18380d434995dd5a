"""The commands `inspect` and `analyse`, which turn a file and a few options into a whole experiment.

Start at `survey.py`, which reads the file and writes the config.
"""
