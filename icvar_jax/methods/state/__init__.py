"""Q-values of the problem with the state in view: a table if states are few, or else a network."""
