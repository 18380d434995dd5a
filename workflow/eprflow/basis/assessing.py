"""Other names for parts of `fitting.py`."""

from eprflow.basis.fitting import estimator_of, fit_basis, gains_table, rows_on_other_frames, scored

__all__ = ["estimator_of", "fit_basis", "gains_table", "rows_on_other_frames", "scored"]
