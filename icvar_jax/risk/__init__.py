"""CVaR, and the paper's bounds on its estimates."""
