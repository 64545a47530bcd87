"""Ready-made leaf values: a bound for tabular models, and a fitted network."""
