import pytest

import icvar_jax as icvar
from tests.support import KEY, exact, hidden_coin

COIN, WAIT, LOOK = hidden_coin(), 2, 3
EVEN = icvar.CategoricalBelief.initial(COIN)


def solution_of(value, num_steps=90):
    """A solution that acts on this value, however bad."""
    return icvar.solve(KEY, COIN).replace(value=value, num_steps=num_steps)


@pytest.fixture(scope="module")
def misled():
    """It expects to see the coin for free, and so waits for ever."""
    return solution_of(icvar.fit_state_value(KEY, COIN))


@pytest.mark.slow
def test_a_small_tree_follows_a_solution_and_a_large_one_corrects_it(misled):
    def chosen(leaf, count):
        planner = icvar.SparseSampling(horizon=1, num_branches=count, leaf_value=leaf)
        return planner.plan(KEY, COIN, EVEN).index

    assert misled(KEY, EVEN, 0) == WAIT == chosen(misled, 4)
    assert exact(COIN, EVEN, horizon=4).index == LOOK == chosen(misled, 1024)
    assert chosen(misled.value, 4) == LOOK


@pytest.mark.slow
def test_a_tree_keeps_the_solutions_clock():
    # Waiting looks best until the last step, which leaves only a guess at 4 to 1.
    model = COIN.replace(initial=[0.8, 0.2, 0], discount=1.0)
    timed = solution_of(icvar.fit_state_value(KEY, model, horizon=3), 3)
    planner = icvar.SparseSampling(horizon=1, num_branches=4, leaf_value=timed)
    sizes = {"num_episodes": 4, "num_steps": 3, "return_trajectories": True}
    actions = icvar.run_episodes(KEY, model, planner, **sizes).trajectories.actions
    assert actions.tolist() == [[WAIT, WAIT, 0]] * 4
