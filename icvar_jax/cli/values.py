"""From `--leaf-value` to a value, and to the planner's settings that go with it."""

from pathlib import Path

import jax

import icvar_jax as icvar
from icvar_jax.cli.options import calls_for_a_tree
from icvar_jax.core.checks import check_choice
from icvar_jax.core.types import Settings
from icvar_jax.planners.leaf import traits
from icvar_jax.planners.policy import Policy
from icvar_jax.solving.solution import Value
from icvar_jax.values.files import stored_kind

_KINDS = ("state", "point-based", "fully-observed")
_BOUND_HORIZON = 25


def with_leaf_value(
    settings: Settings, model: icvar.Model, flags: Settings, has_depth: bool
) -> Settings:
    """`settings` with the value. By default, its objective and horizon become theirs.

    If it is a solution, it is also left in `flags`.
    """
    if (name := flags["leaf_value"]) is None:
        if flags["depth"] is not None:
            raise ValueError("--depth is where a --leaf-value takes over. Give one, or --horizon.")
        return settings
    value = _leaf_value(name, model, jax.random.key(flags["seed"]), settings)
    flags["solution"] = value if isinstance(value, icvar.Solution) else None
    defaults: Settings = {}
    if not settings.keys() & {"alpha", "risk"}:
        own = {name: getattr(value, name, None) for name in ("alpha", "cost_alpha", "risk")}
        defaults = {"risk": own["risk"]} if own["risk"] else {"alpha": own["alpha"] or 1.0}
        defaults |= {"cost_alpha": own["cost_alpha"]} if own["cost_alpha"] else {}
    if has_depth:
        defaults |= {"depth": 1, "horizon": settings.get("depth", 1)}
    if horizon := getattr(value, "horizon", None):
        defaults["horizon"] = horizon
    return defaults | settings | {"leaf_value": value}


def greedy_policy(planner: icvar.Planner, flags: Settings) -> Policy | None:
    """The policy of the planner's leaf value, unless a flag calls for a tree."""
    value = flags.get("solution") or vars(planner).get("leaf_value")
    other_risk = flags["risk"] and repr(flags["risk"]) != repr(getattr(value, "risk", None))
    known = traits(value).action_values or traits(value).policy_values
    if other_risk or calls_for_a_tree(flags) or known is None:
        return None
    return flags.get("solution") or getattr(value, "policy", None)


def _leaf_value(name: str, model: icvar.Model, key: jax.Array, settings: Settings) -> object:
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


def load_value(path: str, model: icvar.Model) -> "icvar.Solution | Value":
    """A saved solution, or a value of any kind."""
    return getattr(icvar, stored_kind(path)).load(path, model)
