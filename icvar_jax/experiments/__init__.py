"""Running planners many times: repeats, batches, sweeps and episodes."""
