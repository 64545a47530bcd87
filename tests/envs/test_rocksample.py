import jax
import jax.numpy as jnp
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import RockSample, RockSampleState, TabularRockSample
from tests.support import KEY, exact, keys, run_command, standard_error

NORTH, SOUTH, EAST, WEST, SAMPLE, CHECK = range(6)
NOTHING, GOOD, BAD = range(3)
MODEL = RockSample(7, 8)

SMALL = {"size": 2, "num_rocks": 1, "rocks": [(0, 1)]}


def at(x, y, good=(), count=8):
    return RockSampleState(*jnp.array([x, y]), jnp.isin(jnp.arange(count), jnp.array(good)), False)


@pytest.mark.parametrize(
    ("before", "action", "place", "good", "cost", "ended"),
    [
        ((0, 3, [1]), NORTH, (0, 4), [1], 0, False),
        ((0, 3, [1]), SOUTH, (0, 2), [1], 0, False),
        ((0, 3, [1]), EAST, (1, 3), [1], 0, False),
        ((4, 3, [1]), WEST, (3, 3), [1], 0, False),
        ((6, 5), EAST, (7, 5), [], -10, True),
        ((0, 3), WEST, (-1, 3), [], 100, True),
        ((2, 6), NORTH, (2, 7), [], 100, True),
        ((2, 0), SOUTH, (2, -1), [], 100, True),
        ((0, 3), SAMPLE, (0, 3), [], 100, True),
        ((3, 1, [2, 5]), SAMPLE, (3, 1), [5], -10, False),
        ((3, 1, [5]), SAMPLE, (3, 1), [5], 10, False),
        ((3, 1, [2]), CHECK + 2, (3, 1), [2], 0, False),
    ],
)
def test_transitions(before, action, place, good, cost, ended):
    after, paid = MODEL.step(0.0, at(*before), action)
    assert (after.x, after.y, paid, after.ended) == (*place, cost, ended)
    assert np.flatnonzero(after.good).tolist() == good
    assert MODEL.is_action_allowed(at(*before), action) == (cost != 100)


@pytest.mark.parametrize(
    ("place", "rock", "right"),
    # At distances of 2, 0 and 5, it is right with a chance of (1 + 2^(-d / 20)) / 2.
    [((0, 3), 1, 0.966516), ((0, 1), 1, 1), ((2, 1), 6, 0.920448)],
)
def test_the_sensor(place, rock, right):
    grid, check = (jnp.arange(10_000) + 0.5) / 10_000, CHECK + rock
    for good, chances in ([rock], [0, right, 1 - right]), ([], [0, 1 - right, right]):
        state = at(*place, good)
        found = [np.exp(MODEL.observation_log_prob(z, state, check)) for z in range(3)]
        np.testing.assert_allclose(found, chances, atol=1e-6)
        drawn = jax.vmap(MODEL.observe, (0, None, None))(grid, state, check)
        np.testing.assert_allclose(np.bincount(drawn, minlength=3) / len(grid), chances, atol=1e-4)


def test_other_actions_reveal_nothing():
    for action in range(CHECK):
        assert MODEL.observe(0.1, at(2, 0, [0]), action) == NOTHING
        found = [MODEL.observation_log_prob(z, at(2, 0, [0]), action) for z in range(3)]
        assert found == [0, -np.inf, -np.inf]


@pytest.mark.parametrize(
    ("size", "start", "rocks"),
    [(7, 3, "20 01 31 63 24 34 55 16"), (11, 5, "03 07 18 24 33 38 43 58 61 93 99")],
)
def test_the_standard_layouts(size, start, rocks):
    places = [tuple(map(int, pair)) for pair in rocks.split()]
    model = RockSample(size, count := len(places))
    costs = [model.step(0.0, at(*xy, [k], count), SAMPLE)[1] for k, xy in enumerate(places)]
    assert costs == [-10] * count
    states = icvar.ParticleBelief.initial(KEY, model, 1000).states
    assert (states.x == 0).all() and (states.y == start).all()
    assert np.abs(states.good.mean(0) - 0.5).max() < 4 * 0.5 / np.sqrt(1000)


def test_the_hazard_strikes_moves_into_the_middle():
    model = RockSample(hazard_probability=0.1)

    def outcome(luck, x, action):
        after, cost = model.step(luck, at(x, 3), action)
        assert model.events(at(x, 3), action, after)["stuck"] == after.ended
        return cost, after.ended

    assert outcome(0.09, 1, EAST) == outcome(0.09, 5, WEST) == (100, True)
    assert outcome(0.11, 1, EAST) == outcome(0.09, 4, EAST) == outcome(0.09, 3, CHECK) == (0, False)


def test_the_tables_keep_the_hazard_as_a_rare_cost():
    model = TabularRockSample(3, 1, rocks=[(0, 0)], hazard_probability=0.1)
    start = icvar.CategoricalBelief.initial(model)
    for cost_alpha, expected in (1, 10), (0.1, 100):
        found = exact(model, start, alpha=1, horizon=1, cost_alpha=cost_alpha).q_values
        np.testing.assert_allclose(found, [0, 0, expected, 100, 100, 0], 1e-6)


# The rover starts on the rock, where a check is sure, and the exit is two steps east. In three
# steps, it can check and then either sample or leave.
BY_HAND = 0.95 * (0.5 * -10 + 0.5 * 0.95 * -10)


@pytest.mark.slow
def test_exact_and_point_based_values_by_hand():
    model = TabularRockSample(**SMALL)
    start = icvar.CategoricalBelief.initial(model)
    assert exact(model, start, alpha=1, horizon=3).q_values[CHECK] == pytest.approx(BY_HAND)
    # With more time, it leaves after sampling too.
    best = BY_HAND + 0.5 * 0.95**3 * -10
    assert icvar.solve_point_based(KEY, model)(start) == pytest.approx(best, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "planner",
    [
        icvar.SparseSampling(alpha=1),
        icvar.PFTDPW(alpha=1, horizon=3),
        icvar.POMCPOW(alpha=1, horizon=3),
        icvar.baselines.PFTDPW(horizon=3),
        icvar.baselines.POMCPOW(horizon=3),
    ],
    ids=lambda planner: type(planner).__module__[-6:] + type(planner).__name__,
)
def test_every_sampled_planner(planner):
    model = RockSample(**SMALL)
    belief = icvar.ParticleBelief.from_states(
        jax.tree.map(lambda *x: jnp.array(x), at(0, 1, [0], 1), at(0, 1, [], 1))
    )
    q_values = np.array([planner.plan(key, model, belief).q_values for key in keys(10)])
    assert np.isinf(q_values[:, [NORTH, WEST]]).all()
    if hasattr(planner, "alpha"):
        error = abs(q_values[:, CHECK].mean() - BY_HAND)
        assert error < 4 * standard_error(q_values[:, CHECK]) + 1e-4
    else:  # A baseline averages in its exploration, so its values only err high.
        assert (q_values[:, CHECK] > BY_HAND).all() and (q_values.min(1) < 0).all()


@pytest.mark.slow
def test_a_tree_on_the_state_value_gathers_information():
    model = RockSample(**SMALL)
    value = icvar.fit_state_value(KEY, model)
    tree = {"horizon": 1, "num_branches": 64, "sampling": "shared"}  # A branch for each particle.
    planner = icvar.SparseSampling(alpha=1, leaf_value=value, **tree)
    sizes = {"num_episodes": 40, "num_steps": 5, "num_particles": 64, "num_filter_particles": 64}
    episodes = icvar.run_episodes(KEY, model, planner, **sizes, return_trajectories=True)
    good = episodes.trajectories.states.good[:, 0, 0]
    expected = np.where(good, 0.95 * -10 + 0.95**3 * -10, 0.95**2 * -10)
    np.testing.assert_allclose(episodes.returns, expected, 1e-6)
    assert episodes.events["success"].all() and not episodes.events["bad_sample"].any()
    ax = icvar.plots.episode(model.replace(hazard_probability=0.1), episodes)
    assert {"exit", "hazard", "rock", "rover"} == set(ax.get_legend_handles_labels()[1])
    assert ax.lines[0].get_xydata()[[0, -1]].tolist() == [[0, 1], [2, 1]]


@pytest.mark.slow
def test_other_sizes_and_mistakes():
    icvar.check_model(MODEL.replace(size=5, num_rocks=3, hazard_probability=0.1))
    assert "check-7" in run_command("plan rocksample --horizon 1").stdout
    for settings, message in [
        ({"size": 1}, "size must"),
        ({"size": 2, "num_rocks": 5}, "from 1 to 4"),
        ({"rocks": [(0, 0)]}, "8 different cells"),
        ({"num_rocks": 1, "rocks": [(7, 0)]}, "7 x 7 grid"),
        ({"hazard_probability": 2}, "hazard_probability"),
    ]:
        with pytest.raises(ValueError, match=message):
            RockSample(**settings)
    with pytest.raises(ValueError, match="RockSample with particles"):
        TabularRockSample(15, 15)
