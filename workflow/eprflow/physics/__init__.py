"""Systems, forces and exact results. Formulas accept NumPy and JAX arrays alike."""
