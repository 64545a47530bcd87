"""Plots. Each takes Matplotlib axes as `ax`, makes them if there are none, and returns them."""

from icvar_jax.plots.brackets import bracket
from icvar_jax.plots.decisions import alpha_sweep, convergence, successor_values
from icvar_jax.plots.history import timeline
from icvar_jax.plots.maps import animate, episode
from icvar_jax.plots.outcomes import frontier, returns
from icvar_jax.plots.policy import policy_tree
from icvar_jax.plots.upkeep import parts

__all__ = [
    "alpha_sweep",
    "animate",
    "bracket",
    "convergence",
    "episode",
    "frontier",
    "parts",
    "policy_tree",
    "returns",
    "successor_values",
    "timeline",
]
