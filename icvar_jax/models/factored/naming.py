"""An observation of a POMDPX model, from the names in its file."""

from collections.abc import Mapping

import numpy as np

from icvar_jax.core.checks import check_choice, is_traced
from icvar_jax.core.types import Observation
from icvar_jax.models.factored.flat import FlatPOMDP
from icvar_jax.models.factored.model import FactoredPOMDP
from icvar_jax.models.factored.network import Variables, encode


def numbered(model: FlatPOMDP | FactoredPOMDP, given: Observation, first: bool) -> Observation:
    """From a dict of each variable's value, or those values in one string. Others pass."""
    if is_traced(given) or (isinstance(model, FlatPOMDP) and not isinstance(given, str | Mapping)):
        return given
    if isinstance(model, FactoredPOMDP):
        shown = model.network.shown(model.network.after)
        return _values(given, shown if first else model.network.sensors + shown, ())
    if first:
        return encode(model.shown, _values(given, model.shown, ()))
    if isinstance(given, str) and given in model.observation_names:
        return model.observation_names.index(given)
    values = _values(given, model.seen, model.shown)
    name = " ".join(x.values[values[x.name]] for x in model.seen) or "nothing"
    if name not in model.observation_names:
        raise ValueError(f"No state of the model can give the observation {name!r}. Check it.")
    return model.observation_names.index(name)


def _values(given: object, needed: Variables, allowed: Variables) -> dict[str, int]:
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
