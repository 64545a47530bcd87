"""The variables' values in an observation, from their names in a POMDPX file."""

from collections.abc import Mapping

import numpy as np

from icvar_jax.core.checks import check_choice
from icvar_jax.models.factored.network import Variables


def values_in(given: object, needed: Variables, allowed: Variables = ()) -> dict[str, int]:
    """From a dict of each variable's value, or those values in one string."""
    known = {variable.name: variable.values for variable in needed + allowed}
    if isinstance(given, str) and len(given.split()) == len(known):
        given = dict(zip(known, given.split(), strict=True))
    if not (isinstance(given, Mapping) and all(variable.name in given for variable in needed)):
        example = {name: values[0] for name, values in known.items()}
        raise ValueError(f"Give a value of each variable seen, as in {example}, not {given!r}.")
    found = {}
    for name, value in given.items():
        check_choice("observed variable", name, known)
        if not isinstance(value, str) and np.isin(value, range(len(known[name]))).all():
            value = known[name][int(value)]
        check_choice(f"value of {name}", value, known[name])
        found[name] = known[name].index(value)
    return found
