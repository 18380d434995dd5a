"""What a run shows while it works: overall progress, the time left, warnings and failures."""
