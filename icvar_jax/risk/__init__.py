"""Risk measures, the objectives made of them, and the paper's bounds on its estimates."""
