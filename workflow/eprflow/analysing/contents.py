"""Another name for parts of `survey.py`."""

from eprflow.analysing.survey import Contents, noting

__all__ = ["Contents", "noting"]
