"""The readers of the formats that simulators write. Each yields stacks of frames."""
