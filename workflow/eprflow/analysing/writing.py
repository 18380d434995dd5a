"""Another name for a part of `survey.py`."""

from eprflow.analysing.survey import config_text

__all__ = ["config_text"]
