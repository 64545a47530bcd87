"""Estimates of the cost to come, for the leaves of a tree or to act on directly."""
