"""The entropy production rate (EPR) from one linear solve in a fixed basis.

Start at `fitting.py`. The number passes from there through `estimators.py`, `features.py`, `solving.py` and `rates.py`.
"""
