"""Errors against exact answers."""
