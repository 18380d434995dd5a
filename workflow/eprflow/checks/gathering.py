"""Another name for parts of `verdicts.py`."""

from eprflow.checks.verdicts import alerts_of, write_verdicts

__all__ = ["alerts_of", "write_verdicts"]
