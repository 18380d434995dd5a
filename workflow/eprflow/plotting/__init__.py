"""Figures and movies, drawn from stores and tables."""
