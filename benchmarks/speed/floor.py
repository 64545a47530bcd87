"""The calls of the model that a plan cannot do without, and nothing else.

They run on flat arrays that fit the cache, with no tree, weights or CVaRs. So their time is about
the least that any layout of the planner could take.
"""

import math
from collections import Counter
from functools import partial

from jax import lax

import icvar_jax as icvar
from benchmarks.common.timing import KEY
from icvar_jax.backend.arrays import take
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.models import dynamics
from icvar_jax.models.noise import Seed

PARTICLES, WIDTH = 20, 2048


def calls_of(planner, model):
    """How often one plan needs each kind of work, for one state."""
    if isinstance(planner, icvar.SparseSampling):
        width = len(model.actions) * planner.num_branches
        nodes = sum(width**k for k in range(1, planner.horizon))
        last = PARTICLES * width ** (planner.horizon - 1) * len(model.actions)
        return _updates(nodes) + Counter(cost=last)
    belief = icvar.ParticleBelief.initial(KEY, model, PARTICLES)
    tree = planner.replace(return_tree=True).plan(KEY, model, belief).tree
    nodes = int((tree.weights > 0).sum())
    if isinstance(planner, icvar.POMCPOW):
        return Counter(step=nodes, observe=nodes, weigh=nodes)
    # A node orders its actions by their costs, which share their noise.
    return _updates(nodes) + Counter(given_noise=PARTICLES * nodes * tree.keys.shape[1])


def _updates(count):
    return Counter(step=(PARTICLES + 1) * count, observe=count, weigh=PARTICLES * count)


def model_alone(planner, model):
    """A call that does that work."""
    turns = {kind: math.ceil(count / WIDTH) for kind, count in calls_of(planner, model).items()}
    return _work, tuple(turns.items()), KEY, model, dynamics.initial_states(KEY, model, WIDTH)


@partial(tuned_jit, static_argnums=0)
def _work(turns, key, model, states):
    seeds = Seed.from_key(key).spread(WIDTH).child(0)
    actions = dynamics.random_action(model, seeds)
    percepts = dynamics.perceive(model, seeds, states, actions)
    noise = model.step_noise(icvar.Noise(seeds))

    def once(kind, i, _):
        # Each turn depends on its number, so that the compiler cannot do it once for all.
        seed, action = seeds.at(i), take(take(actions, i), None)
        if kind == "observe":
            return dynamics.perceive(model, seed, states, action)
        if kind == "weigh":
            return dynamics.log_likelihood(model, take(take(percepts, i), None), states, action)
        draws = noise if kind == "given_noise" else model.step_noise(icvar.Noise(seed))
        moved, costs = dynamics.apply_step(model, 1, draws, states, action)
        return (moved, costs) if kind == "step" else costs

    return [lax.fori_loop(1, n, partial(once, kind), once(kind, 0, None)) for kind, n in turns]
