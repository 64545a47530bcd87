"""A policy with its filter: pure for episodes, live for a real system, and exported."""
