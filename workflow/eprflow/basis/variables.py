"""Another name for `frames.Layout`."""

from eprflow.basis.frames import Layout as Variables

__all__ = ["Variables"]
