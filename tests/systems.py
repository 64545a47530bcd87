"""Small systems of parts, and their flat joint models by brute force."""

import itertools
from functools import reduce

import numpy as np

import icvar_jax as icvar

ACTIONS = "wait", "inspect", "repair"


def random_tables(rng, states, readings):
    """For each action: moves `[S, S]`, readings `[S, Z]` and costs `[S]`."""
    moves = rng.dirichlet(np.full(states, 0.7), (3, states))
    seen = rng.dirichlet(np.full(readings, 0.7), (3, states))
    return moves, seen, rng.uniform(0, 3, (3, states))


def part_of(tables, **settings):
    return icvar.Part(*(dict(zip(ACTIONS, x, strict=True)) for x in tables), **settings)


def plant_tables():
    """Those of `Plant`, from its description."""
    worn = np.array([[0.88, 0.12, 0, 0], [0, 0.88, 0.12, 0], [0, 0, 0.88, 0.12], [0, 0, 0, 1]])
    nothing = np.eye(5)[[4] * 4]
    seen = np.pad(0.9 * np.eye(4) + 0.025, [(0, 0), (0, 1)])
    costs = np.repeat([[0], [0.5], [8]], 4, 1)
    return np.array([worn, worn, np.eye(4)[[0] * 4]]), np.array([nothing, seen, nothing]), costs


def flat_model(tables, initials, step_cost, discount=0.95):
    """`step_cost(failed before, failed after, action)` is all that couples the parts."""
    sizes = [len(x) for x in initials]
    states = np.array(list(np.ndindex(*sizes)))
    failed = states == np.array(sizes) - 1
    moves, seen, costs = [], [], []
    for action in itertools.product(range(3), repeat=len(sizes)):
        own = [[x[a] for x in part] for part, a in zip(tables, action, strict=True)]
        moves.append(reduce(np.kron, [x[0] for x in own]))
        seen.append(reduce(np.kron, [x[1] for x in own]))
        paid = sum(x[2][states[:, i]] for i, x in enumerate(own))
        shared = [[step_cost(x, y, np.array(action)) for y in failed] for x in failed]
        costs.append(paid[:, None] + shared)
    return icvar.TabularPOMDP(
        *map(np.array, (moves, seen, costs)), discount, reduce(np.kron, initials)
    )


def coupled_cost(before, after, action):
    """Two parts in parallel."""
    return 20 * after.all() + 30 * (after.all() and not before.all()) + 2 * action.any()


def random_pair(seed, both_seen=True):
    """Two parts of different kinds, and the same as one flat model."""
    rng = np.random.default_rng(seed)
    tables = [random_tables(rng, 3, 2), random_tables(rng, 2, 3)]
    if not both_seen:
        tables[1][1][:] = 1 / 3
    initials = [rng.dirichlet(np.ones(3)), rng.dirichlet(np.ones(2))]
    model = icvar.Components(
        [part_of(x, initial=y) for x, y in zip(tables, initials, strict=True)],
        {"down": icvar.Failure(icvar.Parallel(), 20, onset_cost=30)},
        visit_cost=2,
    )
    return model, flat_model(tables, initials, coupled_cost)


def joint_of(belief, sizes):
    return reduce(
        np.kron, [np.array(x[:n], float) for x, n in zip(belief.probs, sizes, strict=True)]
    )
