"""Beliefs: distributions over states that sample their own successors."""
