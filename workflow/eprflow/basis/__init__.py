"""The entropy production rate (EPR) from one linear solve in a fixed basis. `fitting.py` is the place to start."""
