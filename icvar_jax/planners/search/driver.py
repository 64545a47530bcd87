"""A search as a planner: for a number of simulations, or until the clock runs out."""

import math
from functools import partial, singledispatch

import jax
import jax.numpy as jnp

from icvar_jax.backend.timing import timed
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import native
from icvar_jax.core.checks import is_traced
from icvar_jax.core.identity import following
from icvar_jax.core.promotion import standard_promotion
from icvar_jax.core.types import PRNGKey
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed
from icvar_jax.planners.advice import advised
from icvar_jax.planners.base import Planner, algorithm, launch, needs_host, working_bytes
from icvar_jax.planners.decision import Decision
from icvar_jax.planners.search.report import report
from icvar_jax.planners.search.rounds import plant, run_rounds
from icvar_jax.planners.search.rules import Rules
from icvar_jax.planners.search.settings import Search, num_paths, num_rounds
from icvar_jax.planners.search.sizing import checked_bytes, empty
from icvar_jax.planners.search.tree import Tree

_NODES_A_SECOND = 500_000  # to make room for, when a search runs by the clock
_Problem = tuple[Search, PRNGKey, Model, Belief]


@singledispatch
def rules_of(search: Search, seed: Seed, model: Model, belief: Belief) -> Rules:
    """What makes a search the one that it is. Each of the four registers its own."""
    raise NotImplementedError


@algorithm.register
def _solve(search: Search, seed: Seed, model: Model, belief: Belief) -> Decision:
    if search.seconds is not None:
        raise ValueError(
            "A budget in seconds needs the host's clock, so it cannot run under jit or vmap, "
            "in a batch or as a policy. Give num_simulations instead."
        )
    working_bytes(search, model, belief)
    rules = rules_of(search, seed, model, belief)
    tree = run_rounds(rules, plant(rules), 0, num_rounds(search))
    return advised(search, model, belief, report(rules, tree))


@working_bytes.register
def _working_bytes(search: Search, model: Model, belief: Belief) -> int:
    with following((search, model, belief)):
        tree = _empty.eval_shape(search, model, belief)
    return checked_bytes(search, tree, native(belief).scratch_bytes(model))


@jax.jit  # For its cache of shapes.
@standard_promotion()
def _empty(search: Search, model: Model, belief: Belief) -> Tree:
    return empty(rules_of(search, Seed(*jnp.zeros(2, jnp.uint32)), model, belief))


needs_host.register(Search, lambda search: search.seconds is not None)


@launch.register
def _by_the_clock(search: Search, key: PRNGKey, model: Model, belief: Belief) -> Decision:
    if search.seconds is None or is_traced(search, key, model, belief):
        return launch.dispatch(Planner)(search, key, model, belief)
    # Clearing storage takes time too, so a short budget gets only what it could fill.
    nodes = _NODES_A_SECOND * search.seconds + 4 * num_paths(search) * search.horizon
    smaller = search.replace(max_nodes=min(search.max_nodes, 2 ** math.ceil(math.log2(nodes))))
    problem = smaller, key, model, belief
    tree, elapsed, _ = timed(_begin, problem)
    searching = 0.0
    done = 0
    rounds = 1
    while rounds > 0:
        tree, seconds, _ = timed(_resume, problem, tree, done, done + rounds)
        done = done + rounds
        searching = searching + seconds
        affordable = math.ceil(done * (search.seconds - elapsed - searching) / searching / 2)
        rounds = min(affordable, done, num_rounds(search) - done)
    return _conclude(problem, tree)


def _rules(search: Search, key: PRNGKey, model: Model, belief: Belief) -> Rules:
    native(belief).check(model)
    working_bytes(search, model, belief)
    return rules_of(search, Seed.from_key(key), model, belief)


@partial(tuned_jit, donate_argnums=1)
def _resume(problem: _Problem, tree: Tree, start: int, stop: int) -> Tree:
    return run_rounds(_rules(*problem), tree, start, stop)


_begin = tuned_jit(lambda problem: plant(_rules(*problem)))


@tuned_jit
def _conclude(problem: _Problem, tree: Tree) -> Decision:
    search, _, model, belief = problem
    return advised(search, model, belief, report(_rules(*problem), tree))
