"""Systems of small tabular parts, which only their costs and events couple."""
