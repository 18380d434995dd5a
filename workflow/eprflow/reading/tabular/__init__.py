"""Turning text and other files into a `cells.Table`, whatever its columns mean. Tracks and series both start here."""
