"""Judging results. `summary.py` collects a case's numbers as rows, checks read those rows, and `verdicts.py` concludes.

The checks and the verdicts need nothing but the rows, so the figures and the page can state them without SciPy or JAX.
"""
