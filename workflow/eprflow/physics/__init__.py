"""Systems, their geometry and forces, and exact results. Formulas accept NumPy and JAX arrays alike.

Start at `systems/base.py`, and then read `swimmers.py`.
"""
