"""The risk-neutral value of a tabular model, as a set of vectors."""
