"""Another name for parts of `verdicts.py`."""

from eprflow.checks.verdicts import Answer, answers, headlines

__all__ = ["Answer", "answers", "headlines"]
