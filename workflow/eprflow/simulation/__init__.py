"""Simulating a system into a store. Start at `run.py`, which chooses between the Numba and the JAX stepper."""
