"""Finite POMDPs given as tables: the model and its file format."""
