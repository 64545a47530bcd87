"""`icvar plan` and `icvar evaluate`."""

import statistics
import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import click

import icvar_jax as icvar
from icvar_jax.cli import options
from icvar_jax.cli.options import Flags
from icvar_jax.cli.runtime import Mistake, report, start_jax
from icvar_jax.cli.workers import executor_for
from icvar_jax.io.display import Table

if TYPE_CHECKING:
    from distributed import Client

_VARIANCE = "Intervals are 95% for the mean of such runs. For the true value, use `icvar bracket`."


@click.command()
@options.planner_options()
@click.option("--seconds", type=float, help="A search's budget in wall time instead.")
@options.beliefs
@options.seed
@options.workers
@options.as_json
def plan(model: str, as_json: bool, **flags: Any) -> None:
    """Choose an action from the model's initial belief.

    \b
    Example:
      icvar plan tiger --planner sparse --alpha 0.5 --branches 64 --belief 0.9,0.1
    """
    start_jax()
    executor = _batch_executor(flags)
    import jax
    import numpy as np

    from icvar_jax.cli import loading
    from icvar_jax.episodes.estimate import mean_of
    from icvar_jax.models.collapse import collapse_advice
    from icvar_jax.planners.decision import action_label, decision_table

    world = loading.model_factory(model)(**flags["parameters"])
    budget = {} if flags["seconds"] is None else {"seconds": flags["seconds"]}
    settings = loading.given_settings(flags) | budget
    planner = loading.make_planner(flags["planner"], world, settings, flags)

    def run(key: Any, belief: icvar.Belief) -> icvar.Decision:
        if _is_batch(flags):
            return icvar.plan_batch(key, world, belief, planner, executor=executor)
        return planner.plan(key, world, belief)

    def labels(d: icvar.Decision, indices: Any, row: Any = ()) -> list[object]:
        """Names, or for actions without names their values."""
        if d.action_names:
            return [d.action_names[i] for i in indices]
        return [jax.tree.map(lambda x: np.asarray(x)[row][i], d.actions) for i in indices]  # noqa: B023

    decisions, timing = _runs(run, world, flags, planner)
    first = decisions[0]
    result = {"value": first.value, "q_values": first.q_values, "visits": first.visits}
    sizes = first.effective_sample_size
    result |= {"tree_full": first.tree_full, "effective_sample_size": sizes, **timing}
    if (advice := collapse_advice(sizes)) and (as_json or len(decisions) > 1):
        warnings.warn(advice, stacklevel=1)  # Otherwise it stands under the table.
    table = decision_table(first)
    if _is_batch(flags):
        rows = range(len(first.value))
        result["action"] = [labels(first, [first.index[row]], row)[0] for row in rows]
        result["actions"] = first.action_names or first.actions
    else:
        slots = range(len(first.q_values))
        result |= {"action": labels(first, [first.index])[0], "actions": labels(first, slots)}
    if len(decisions) > 1:
        value = mean_of([d.value for d in decisions])
        q_values = mean_of([d.q_values for d in decisions])
        result |= _spread("value", value)
        if loading.action_labels(world):
            counts = np.bincount([d.index for d in decisions], minlength=len(slots))
            result |= _spread("q_values", q_values) | {"times_chosen": counts}
            result["action"] = labels(first, [np.argmax(counts)])[0]
            names = [action_label(first, i) for i in slots]
            columns = zip(names, *q_values[:3], counts, strict=True)
            headers = "action", "mean Q (cost)", "low", "high", "chosen"
            table = Table(headers, columns, note=_VARIANCE)
        else:  # Each run samples its own actions, so only their values can be averaged.
            table = Table(("mean value", "low", "high"), [value[:3]], note=_VARIANCE)
    table.note = f"{table.note}\n{_time_note(timing)}".strip()
    report(as_json, result, table)


@click.command()
@options.planner_options(choose=False)
@click.option(
    "--policy",
    default="random",
    show_default=True,
    help=options.POLICIES,
)
@options.assignments("--policy-option", "policy_option", "An argument of that planner.")
@click.option("--first-action", help="Take this action first, which gives Q rather than V.")
@options.beliefs
@options.seed
@options.workers
@options.as_json
def evaluate(model: str, as_json: bool, **flags: Any) -> None:
    """Estimate a policy's ICVaR cost from the model's initial belief.

    A planner as the policy uses --alpha, --risk, --cost-alpha and --simulations too, if it can.

    \b
    Example:
      icvar evaluate lasertag --policy north --alpha 0.2 --repeat 10
    """
    start_jax()
    executor = _batch_executor(flags)
    from icvar_jax.cli import loading
    from icvar_jax.cli.values import with_leaf_value
    from icvar_jax.episodes.estimate import mean_of

    world = loading.model_factory(model)(**flags["parameters"])
    name = flags["policy"]
    settings = with_leaf_value(loading.given_settings(flags), world, flags, has_depth=True)
    own = {name: settings.pop(name) for name in ["num_simulations"] if name in settings}
    if name in options.PLANNERS and not name.startswith("baseline"):
        shared = ["alpha"] if name == "pomcpow" else ["alpha", "cost_alpha"]
        shared += [] if "alpha" in flags["policy_option"] else ["risk"]
        own |= {setting: settings[setting] for setting in shared if setting in settings}
    policy = loading.make_policy(name, world, own | flags["policy_option"])
    if flags["first_action"] is not None:
        settings["first_action"] = loading.named_action(flags["first_action"], world)
    batched = partial(icvar.evaluate_batch, executor=executor)
    method: Any = batched if _is_batch(flags) else icvar.evaluate_policy

    def run(key: Any, belief: icvar.Belief) -> Any:
        return method(key, world, belief, policy, **settings)

    tree = icvar.SparseSampling(**{x: settings[x] for x in ["num_branches"] if x in settings})
    values, timing = _runs(run, world, flags, tree)
    result = {"value": values[0], **timing}
    if _is_batch(flags):
        table = Table(("belief", "ICVaR cost"), enumerate(values[0]), len(values[0]))
    elif len(values) > 1:
        result |= _spread("value", value := mean_of(values))
        table = Table(("mean ICVaR cost", "low", "high"), [value[:3]], note=_VARIANCE)
    else:
        table = Table(("policy", "ICVaR cost"), [(name, values[0])])
    table.note = f"{table.note}\n{_time_note(timing)}".strip()
    report(as_json, result, table)


def _is_batch(flags: Flags) -> bool:
    return flags["num_beliefs"] is not None or flags["beliefs"] is not None


def _batch_executor(flags: Flags) -> "Client | None":
    if (flags["workers"] or flags["scheduler"]) and not _is_batch(flags):
        raise Mistake("Workers share the beliefs of a batch. Add --num-beliefs or --beliefs.")
    return executor_for(flags)


def _runs(
    run: Callable[..., Any], model: "icvar.Model", flags: Flags, planner: "icvar.Planner"
) -> tuple[list[Any], dict[str, float]]:
    """The results of `run(key, belief)` for each repeat, and their timing."""
    import jax

    from icvar_jax.backend.timing import timed
    from icvar_jax.cli.loading import make_belief

    if _is_batch(flags) and flags["repeat"] > 1:
        raise Mistake("--repeat is for one belief. Drop it, or use `icvar sweep --seeds`.")
    belief_key, key = jax.random.split(jax.random.key(flags["seed"]))
    belief = make_belief(belief_key, model, flags, planner)
    keys = [key, *(jax.random.fold_in(key, i) for i in range(1, flags["repeat"]))]
    runs = [timed(run, k, belief) for k in keys]
    results, seconds, compiling = map(list, zip(*runs, strict=True))
    # A single short run would mostly time a cold cache.
    while len(seconds) < 11 and sum(seconds) < 0.25:
        seconds.append(timed(run, key, belief)[1])
    timing = {"seconds": statistics.median(seconds), "compile_seconds": sum(compiling)}
    return jax.device_get(results), timing


def _spread(name: str, estimate: "icvar.Estimate") -> dict[str, object]:
    import numpy as np

    with np.errstate(invalid="ignore"):  # An untried action's Q is infinite.
        std = estimate.samples.std(0, ddof=1)
    parts = {"": estimate.value, "_std": std, "_low": estimate.low, "_high": estimate.high}
    return {name + suffix: value for suffix, value in parts.items()}


def _time_note(timing: dict[str, float]) -> str:
    milliseconds = timing["seconds"] * 1e3
    return f"{milliseconds:,.1f} ms, after compiling for {timing['compile_seconds']:.1f} s."
