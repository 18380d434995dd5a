"""What a run shows while it works: its progress, its warnings and its failures."""
