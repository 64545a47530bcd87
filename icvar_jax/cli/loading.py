"""From the command line's words to models, planners, policies and beliefs."""

import importlib
import inspect
import operator
import sys
from collections.abc import Callable
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

import jax
import numpy as np

import icvar_jax as icvar
from icvar_jax.backend.arrays import length, take
from icvar_jax.beliefs.batch import native
from icvar_jax.beliefs.stacks import has_exact_filter, initial_belief
from icvar_jax.beliefs.support import random_allowed
from icvar_jax.cli.options import PLANNERS, SETTINGS
from icvar_jax.cli.values import load_value, with_leaf_value
from icvar_jax.core.checks import check_choice, check_sizes
from icvar_jax.core.frozen import method
from icvar_jax.core.types import Action, PRNGKey, Settings
from icvar_jax.models.model import action_names, finite_actions
from icvar_jax.models.noise import Seed
from icvar_jax.planners.policy import Policy, usual_particles


def installed_models() -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in entry_points(group="icvar_jax.models")}


def model_factory(name: str) -> Callable[..., icvar.Model]:
    """A function from parameters to the model that `name` stands for."""
    installed = installed_models()
    if name in installed:
        source = installed[name].load()
    elif Path(name).is_file() or name.lower().removesuffix(".gz").endswith((".pomdp", ".pomdpx")):
        source = icvar.read_pomdp(name)
    elif ":" in name:
        source = import_object(name)
    else:
        check_choice("model", name, [*installed, "FILE.pomdp", "FILE.pomdpx", "module:Name"])

    def build(**parameters: Any) -> icvar.Model:
        if isinstance(source, icvar.Model):
            return method(source, "replace")(**parameters)
        known = inspect.signature(source).parameters
        if not any(p.kind is p.VAR_KEYWORD for p in known.values()):
            for parameter in parameters:
                check_choice("parameter", parameter, known)
        model = source(**parameters)
        if not isinstance(model, icvar.Model):
            raise ValueError(f"{name} must be an icvar_jax.Model, or a function that returns one.")
        return model

    return build


def import_object(spec: str) -> Any:
    """`module:Name`, from the current folder or an installed package."""
    module, _, name = spec.rpartition(":")
    if "" not in sys.path:
        sys.path.insert(0, "")
    try:
        return operator.attrgetter(name)(importlib.import_module(module.removesuffix(".py")))
    except (ImportError, AttributeError, SyntaxError) as error:
        fix = "Name a module in this folder, or an installed one."
        raise ValueError(f"Cannot load {spec}: {error}. {fix}") from None


def make_world(model: str, flags: Settings) -> icvar.Model | None:
    """Without --world, --world-set changes the model as --set left it."""
    if flags["world"]:
        return model_factory(flags["world"])(**flags["world_parameters"])
    if flags["world_parameters"]:
        return model_factory(model)(**flags["parameters"] | flags["world_parameters"])
    return None


def given_limits(flags: Settings) -> dict[str, float | icvar.Budget]:
    if both := flags["limits"].keys() & flags["budgets"].keys():
        raise ValueError(f"{both.pop()} has both a --limit and a --budget. Give one.")
    budgets = {
        name: icvar.Budget(*x) if isinstance(x, tuple) and len(x) == 2 else icvar.Budget(x)
        for name, x in flags["budgets"].items()
    }
    return flags["limits"] | budgets


def given_settings(flags: Settings) -> Settings:
    """The planner's arguments, from those flags that the user gave."""
    named = {name: flags[flag] for flag, name in SETTINGS.items() if flags.get(flag) is not None}
    return named | flags.get("option", {})


def make_planner(
    name: str | None, model: icvar.Model, settings: Settings, flags: Settings | None = None
) -> icvar.Planner:
    """With `flags`, it gets the leaf value that they name."""
    kinds = icvar.SparseSampling, icvar.PFTDPW, icvar.POMCPOW, icvar.Exact
    name = name or ("pft-dpw" if finite_actions(model) is None else "sparse")
    kind: Any = (*kinds, icvar.baselines.PFTDPW, icvar.baselines.POMCPOW)[PLANNERS.index(name)]
    known = inspect.signature(kind).parameters
    for setting in [*settings, *["leaf_value"] * bool(flags and flags["leaf_value"])]:
        check_choice(f"{name} setting", setting, known)
    if flags is not None:
        settings = with_leaf_value(settings, model, flags, has_depth="depth" in known)
    return kind(**settings)


def make_policy(name: str, model: icvar.Model, settings: Settings) -> Policy:
    if name in PLANNERS:
        return make_planner(name, model, settings)
    if settings:
        raise ValueError(f"--policy-option is for a policy that is a planner, not for {name!r}.")
    if name == "random":
        return lambda key, belief, step: random_allowed(model, Seed.from_key(key), belief)
    if name.endswith(".npz") or (Path(name).is_file() and name not in action_labels(model)):
        return load_value(name, model).policy
    if ":" in name:
        return import_object(name)
    others = "FILE.npz", "module:name"
    check_choice("policy", name, ["random", *action_labels(model), *PLANNERS, *others])
    action = named_action(name, model)
    return lambda key, belief, step: action


def action_labels(model: icvar.Model) -> tuple[str, ...]:
    """The names of the listed actions, or else their positions."""
    actions = finite_actions(model)
    return action_names(model) or tuple(map(str, range(0 if actions is None else length(actions))))


def named_action(name: str, model: icvar.Model) -> Action:
    check_choice("action", name, action_labels(model))
    return take(finite_actions(model), action_labels(model).index(name))


def make_belief(key: PRNGKey, model: icvar.Model, flags: Settings, user: object) -> icvar.Belief:
    """One belief for the planner `user`, or a stack if --num-beliefs or --beliefs is given."""
    particles = flags["particles"]
    count = flags["num_beliefs"]
    if flags["beliefs"] is not None:
        if any(flags[name] is not None for name in ("belief", "num_beliefs", "particles")):
            raise ValueError("With --beliefs, drop --belief, --num-beliefs and --particles.")
        return icvar.load_beliefs(flags["beliefs"], model)
    if flags["belief"] is not None:
        native(icvar.CategoricalBelief(flags["belief"])).check(model)
        model = method(model, "replace")(initial=flags["belief"])
    if particles is None and not has_exact_filter(model):
        particles = usual_particles(user)
    if count is None:
        return initial_belief(key, model, particles)
    check_sizes(**{"--num-beliefs": count})
    if particles is None:
        exact = initial_belief(key, model, None)
        return jax.tree.map(lambda x: np.broadcast_to(x, (count, *x.shape)), exact)
    return icvar.initial_beliefs(key, model, count, particles)
