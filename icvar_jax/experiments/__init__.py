"""Running planners many times: batches, sweeps, the frontier and Table 1."""
