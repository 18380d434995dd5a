"""Losses, the stream of training data, and the training loop."""
