"""From a model and snapshots to fields: velocities, entropy production rates, and the paths that they define."""
