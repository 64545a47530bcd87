"""All that the library takes from `jax.extend` and `jax.experimental`, which a release may change.

When a new JAX breaks an import, mend it here.
"""

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache, set_cache_dir
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun
from jax.extend.random import define_prng_impl

__all__ = [
    "ClosedJaxpr",
    "Jaxpr",
    "JaxprEqn",
    "define_prng_impl",
    "jaxpr_as_fun",
    "reset_cache",
    "set_cache_dir",
    "set_xla_metadata",
    "trace_state",
]

# JAX 0.8 has it in the older place.
trace_state = getattr(core, "get_opaque_trace_state", None) or jax.core.get_opaque_trace_state
