"""The value of a system of parts: one network that all share, and a search over actions."""
