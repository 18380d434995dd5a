"""Other names for parts of `frames.py`."""

from eprflow.basis.frames import BLOCKS, Stretch, in_parts, spread_over, stretches_of

__all__ = ["BLOCKS", "Stretch", "in_parts", "spread_over", "stretches_of"]
