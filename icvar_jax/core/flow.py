"""Whether a function's result can depend on one of its arguments."""

from collections.abc import Callable

import jax

from icvar_jax.core.types import PyTree


def depends_on(fn: Callable[..., object], suspect: PyTree, *others: object) -> bool:
    """For `fn(suspect, *others)`, by its trace. In doubt, as within a loop, it says yes."""
    jaxpr = jax.make_jaxpr(fn)(suspect, *others).jaxpr
    tainted = set(map(id, jaxpr.invars[: len(jax.tree.leaves(suspect))]))
    for equation in jaxpr.eqns:
        if tainted.intersection(map(id, equation.invars)):
            tainted.update(map(id, equation.outvars))
    return bool(tainted.intersection(map(id, jaxpr.outvars)))
