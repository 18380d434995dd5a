"""Figures and movies, drawn from stores and tables alone.

A drawer is a function that `config/figures.py` names. It takes the style and its opened inputs, and returns a figure.
A drawer of particles also takes the `choice` of a view, which are the arguments of `storage.views.View`.
"""
