"""What screening saves, and what it costs in error."""

import click
import jax
import numpy as np

import icvar_jax as icvar
from benchmarks.common.tables import header, row
from benchmarks.common.timing import seconds
from icvar_envs import DiscreteLightDark, LaserTag

KEY = jax.random.key(2027)  # The sizes were tuned on another.
MODELS = {"LaserTag": LaserTag(), "LightDark": DiscreteLightDark()}
# Alpha, horizon, N_b, and the share of the runs. A plain tree of horizon 4 cannot have N_b = 512.
TREES = (0.1, 3, 512, 1), (0.01, 3, 512, 0.5), (0.1, 4, 64, 0.25)


def alternate(actions, key, belief, step):
    return actions[step % 2]


def compared(value_of, planner, runs):
    """Both trees' values `[runs, ...]` and median seconds, taking turns on the same keys."""
    values, times = ([], []), ([], [])
    for key in jax.random.split(KEY, runs):
        for k, tree in enumerate((planner, planner.replace(screening=True))):
            times[k].append(seconds(lambda: values[k].append(np.asarray(value_of(key, tree)))))  # noqa: B023
    return np.array(values), np.median(times, 1)


@click.command()
@click.option("--runs", default=60, show_default=True)
@click.option("--only", default="", help="Run the rows whose names hold this.")
def screening(runs, only):
    """Screened trees beside plain ones. Errors are from the plain ones' mean."""
    errors = "plain error", "screened error", "ratio", "ratio, all Q-values"
    header("work", "runs", "plain, s", "screened, s", "times as fast", *errors)
    for name, model in MODELS.items():
        belief = icvar.ParticleBelief.initial(KEY, model, 20)

        def planned(key, tree, model=model, belief=belief):
            return tree.plan(key, model, belief).q_values

        def evaluated(key, tree, model=model, belief=belief):
            settings = {x: getattr(tree, x) for x in ("alpha", "num_branches", "screening")}
            policy = jax.tree_util.Partial(alternate, np.asarray(model.actions))
            return icvar.evaluate_policy(key, model, belief, policy, **settings)[None]

        work = [("", planned, *tree) for tree in TREES] + [(", a policy", evaluated, *TREES[0])]
        for suffix, value_of, alpha, horizon, branches, share in work:
            label = f"{name}, alpha {alpha}, horizon {horizon}, N_b {branches}{suffix}"
            if only not in label:
                continue
            planner = icvar.SparseSampling(alpha=alpha, horizon=horizon, num_branches=branches)
            q_values, times = compared(value_of, planner, count := int(share * runs))
            of_value, of_all = (
                np.sqrt(((x - x[0].mean(0)) ** 2).reshape(2, -1).mean(1))
                for x in (q_values.min(-1), q_values)
            )
            ratios = (f"{x[1] / x[0]:.2f}" for x in (of_value, of_all))
            speeds = *(f"{x:.3f}" for x in times), f"{times[0] / times[1]:.1f}"
            row(label, count, *speeds, *(f"{x:.3f}" for x in of_value), *ratios)
