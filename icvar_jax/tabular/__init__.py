"""Finite POMDPs given as tables: the model, its file format and its exact solution."""
