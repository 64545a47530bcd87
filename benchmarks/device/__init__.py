"""All that there is to learn from a few minutes on a GPU."""
