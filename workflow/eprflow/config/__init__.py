"""Typed, validated settings, and the jobs that they imply. Nothing here loads JAX."""
