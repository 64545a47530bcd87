"""From `--leaf-value` to a value, and to the planner's settings that go with it."""

from pathlib import Path

import jax

import icvar_jax as icvar
from icvar_jax.cli.options import calls_for_a_tree
from icvar_jax.core.checks import check_choice
from icvar_jax.core.types import Settings
from icvar_jax.planners.leaf import traits
from icvar_jax.planners.policy import Policy
from icvar_jax.solving.solution import Solution
from icvar_jax.values.base import KINDS, Value
from icvar_jax.values.files import SOLUTION, stored_format

_KINDS = ("state", "point-based", "fully-observed")
_BOUND_HORIZON = 25  # as long as an episode is by default


def with_leaf_value(
    settings: Settings, model: icvar.Model, flags: Settings, has_depth: bool
) -> Settings:
    """`settings` with the value. By default, its objective and horizon become theirs.

    It is also left in `flags`, as "leaf".
    """
    if (name := flags["leaf_value"]) is None:
        if flags["depth"] is not None:
            raise ValueError("--depth is where a --leaf-value takes over. Give one, or --horizon.")
        return settings
    value = flags["leaf"] = _leaf_value(name, model, jax.random.key(flags["seed"]), settings)
    alpha, risk, cost_alpha, horizon = value.target
    defaults: Settings = {}
    if not settings.keys() & {"alpha", "risk"}:
        defaults = {"risk": risk} if risk else {"alpha": alpha or 1.0}
        defaults |= {"cost_alpha": cost_alpha} if cost_alpha != 1 else {}
    if has_depth:
        defaults |= {"depth": 1, "horizon": settings.get("depth", 1)}
    if horizon:
        defaults["horizon"] = horizon
    return defaults | settings | {"leaf_value": value}


def greedy_policy(flags: Settings) -> Policy | None:
    """The policy of the leaf value, unless a flag calls for a tree or it has none to trust."""
    if (value := flags.get("leaf")) is None or calls_for_a_tree(flags):
        return None
    known = traits(value)
    other_risk = flags["risk"] and repr(flags["risk"]) != repr(value.target.risk)
    if other_risk or known.is_bound or not (known.action_values or known.policy_values):
        return None
    return value.policy


def _leaf_value(
    name: str, model: icvar.Model, key: jax.Array, settings: Settings
) -> Solution | Value:
    horizon = settings.get("horizon")
    if name == "state":
        return icvar.fit_state_value(key, model, risk=settings.get("risk"), horizon=horizon)
    if name == "point-based":
        return icvar.solve_point_based(key, model)
    if name == "fully-observed":
        return icvar.FullyObservedValue(model, horizon or _BOUND_HORIZON)
    if not (Path(name).is_file() or name.endswith(".npz")):
        check_choice("leaf value", name, [*_KINDS, "FILE.npz"])
    return load_value(name, model)


def load_value(path: str, model: icvar.Model) -> Solution | Value:
    """A saved solution, or a value of any kind."""
    form = stored_format(path)
    return (Solution if form == SOLUTION else KINDS[form.kind]).load(path, model)
