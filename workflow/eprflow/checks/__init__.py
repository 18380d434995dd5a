"""Judging results: the identities that they must obey, the summary, the checks on it, and the verdict."""
