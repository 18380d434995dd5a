"""Judging results: what the frames say of the premises, the checks on each case, and its verdict."""
