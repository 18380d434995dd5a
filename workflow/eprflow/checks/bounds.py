"""Another name for a part of `summary.py`."""

from eprflow.checks.summary import held_out_bound as rows

__all__ = ["rows"]
