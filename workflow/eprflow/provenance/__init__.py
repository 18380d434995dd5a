"""What each result was made from, and the earlier results that are kept until `eprflow prune`."""
