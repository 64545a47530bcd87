"""A confidence interval for the true Iterated CVaR value. docs/brackets.md has the method."""
