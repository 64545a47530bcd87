"""The risk-neutral searches, under their public name."""

from icvar_jax.planners.search.baselines import PFTDPW, POMCPOW

__all__ = ["PFTDPW", "POMCPOW"]
