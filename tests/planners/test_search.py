import jax
import jax.numpy as jnp
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import LaserTag, LightDark, Tiger
from icvar_jax import CategoricalBelief, baselines
from icvar_jax.planners.search.crowd import crowd
from icvar_jax.risk.bounds import log_geometric_sum
from tests.support import KEY, Walk, exact, keys, no_tracing, public_model, slow_cvar, two_routes

TABLE = [
    ("tiger", None, 3, 0.5, -0.54),
    ("tiger", None, 5, 0.1, 4.52),
    ("tiger", [0.97, 0.03], 5, 0.1, -3.18),
    ("network.POMDP", None, 5, 0.3, -4.98),
]


def problem(name, probs):
    model = Tiger() if name == "tiger" else public_model(name)
    return model, CategoricalBelief(probs or model.initial)


def runs(planner, model, belief):
    return jax.tree.map(lambda *x: np.array(x), *(planner.plan(k, model, belief) for k in keys(10)))


@pytest.mark.slow
@pytest.mark.parametrize("heuristic", [False, True])
@pytest.mark.parametrize(("name", "probs", "horizon", "alpha", "value"), TABLE)
@pytest.mark.optimised
def test_pft_finds_the_exact_value_and_action(name, probs, horizon, alpha, value, heuristic):
    model, belief = problem(name, probs)
    truth = exact(model, belief, alpha=alpha, horizon=horizon)
    assert truth.value == pytest.approx(value, abs=0.005)
    leaf = icvar.FullyObservedValue(model, horizon) if heuristic else None
    planner = icvar.PFTDPW(alpha=alpha, horizon=horizon, num_simulations=20_000, leaf_value=leaf)
    found = runs(planner, model, belief)
    assert abs(found.value.mean() - truth.value) < 2
    assert (found.index == truth.index).sum() >= 9


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("heuristic", [False, True])
def test_pft_finds_a_reward_several_steps_away(heuristic):
    model, belief = problem("shuttle_95.POMDP", None)
    leaf = icvar.FullyObservedValue(model, 5) if heuristic else None
    found = runs(
        icvar.PFTDPW(alpha=0.3, horizon=5, num_simulations=20_000, leaf_value=leaf), model, belief
    )
    truth = exact(model, belief, alpha=0.3, horizon=5)
    assert abs(found.value.mean() - truth.value) < 1
    assert (found.index == truth.index).all()


@pytest.mark.slow
def test_ties_are_broken_at_random():
    # Three free steps right earn 1, and staying is as free. One path in eight should get there.
    moves = np.array([np.eye(4), np.eye(4)[[1, 2, 3, 3]]])
    model = icvar.TabularPOMDP(moves, np.ones((2, 4, 1)), [[0, 0, 0, -1]] * 2, 1.0, [1, 0, 0, 0])
    planner = icvar.PFTDPW(alpha=1, horizon=4, num_simulations=1)
    beliefs = CategoricalBelief(np.tile(model.initial, (800, 1)))
    found = icvar.plan_batch(KEY, model, beliefs, planner)
    assert abs(-found.value.mean() - 1 / 8) < 4 * np.sqrt(7 / 64 / 800)


@pytest.mark.slow
def test_observations_merge_where_the_budget_can_fill_the_tree():
    model, belief = problem("tiger", None)

    def children(planner, model=model, belief=belief):
        tree = jax.eval_shape(planner.replace(return_tree=True).plan, KEY, model, belief).tree
        return "apart" if tree.contents.labels is None else "merged"

    planner = icvar.PFTDPW(alpha=0.5, horizon=2, num_simulations=18)
    assert children(planner) == "merged" and children(planner.replace(horizon=3)) == "apart"
    assert children(planner.replace(horizon=3, merge_observations=True)) == "merged"
    assert children(icvar.PFTDPW.paper("lasertag", horizon=2)) == "apart"
    particles = icvar.ParticleBelief.initial(KEY, Walk(), 8)
    with pytest.raises(ValueError, match="whole numbers"):
        children(planner.replace(merge_observations=True), Walk(), particles)


@pytest.mark.slow
@pytest.mark.optimised
def test_pomcpow_finds_every_q_value():
    for alpha in 1, 0.5, 0.1:
        for p in 0.5, 0.97:
            model, belief = problem("tiger", [p, 1 - p])
            found = runs(
                icvar.POMCPOW(alpha=alpha, horizon=3, num_simulations=50_000), model, belief
            )
            truth = exact(model, belief, alpha=alpha, horizon=3)
            np.testing.assert_allclose(found.q_values.mean(0), truth.q_values, atol=3)


@pytest.mark.slow
@pytest.mark.optimised
def test_pomcpow_does_not_act_on_the_hidden_state():
    # A search that ordered actions by a node's one state would report -8 or less here.
    model, belief = problem("tiger", [0.97, 0.03])
    found = runs(icvar.POMCPOW(alpha=0.1, horizon=5, num_simulations=50_000), model, belief)
    assert found.value.mean() == pytest.approx(-3.18, abs=1)


@pytest.mark.slow
@pytest.mark.smoke
def test_pomcpow_does_not_open_new_nodes_with_a_gamble():
    # Tagging blind has the best mean cost and the worst tail. Ten moves cost at most 60.
    belief = icvar.ParticleBelief.initial(KEY, LaserTag(), 20)
    assert icvar.POMCPOW(alpha=0.1, num_simulations=256).plan(KEY, LaserTag(), belief).value <= 60


class Guess(icvar.Model):
    """Observe a coin through Gaussian noise, then pay 1 for a wrong guess."""

    discount: float = 1.0
    actions = (0, 1)
    cost_range = (0, 1)

    def initial_state(self, key):
        return jax.random.bernoulli(key).astype(int), 0

    def step(self, noise, state, action):
        return (state[0], state[1] + 1), (state[1] == 1) & (action != state[0])

    def observe(self, noise, state, action):
        return 2.0 * state[0] + jax.random.normal(noise)

    def observation_log_prob(self, observation, state, action):
        return -0.5 * (observation - 2.0 * state[0]) ** 2


@pytest.mark.slow
@pytest.mark.optimised
def test_pomcpow_reservoirs_hold_the_posterior_of_continuous_observations():
    model, belief = (
        Guess(),
        icvar.ParticleBelief.from_states((jnp.array([0, 1]), jnp.array([0, 0]))),
    )
    planner = icvar.POMCPOW(
        alpha=1, horizon=2, num_simulations=40_000, observation_widening=(100, 0)
    )
    found = runs(planner, model, belief).q_values.ravel()
    # The Bayes error. A node's choice from finite samples is slightly optimistic, hence the 0.01.
    assert abs(found.mean() - 0.1587) < 4 * found.std() / np.sqrt(len(found)) + 0.01


@pytest.mark.slow
@pytest.mark.parametrize("kind", [baselines.PFTDPW, baselines.POMCPOW])
def test_baselines_pick_the_risk_neutral_action(kind):
    model, belief = problem("tiger", None)
    found = runs(kind(horizon=3), model, belief)
    assert (found.index == exact(model, belief, alpha=1, horizon=3).index).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [baselines.PFTDPW, baselines.POMCPOW])
def test_baselines_average_rollouts_of_the_given_policy(kind):
    model, belief = problem("tiger", [1, 0])
    listen = kind(horizon=4, num_simulations=3, rollout_policy=lambda key, belief, step: 0)
    later = 0.95 + 0.95**2 + 0.95**3
    np.testing.assert_allclose(
        listen.plan(KEY, model, belief).q_values, np.array([1, 100, -10]) + later, 1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", [icvar.PFTDPW, icvar.POMCPOW])
@pytest.mark.optimised
def test_routes_switch_where_the_exact_solution_does(kind):
    model = two_routes()
    belief = CategoricalBelief.initial(model)
    planner = kind(alpha=1, horizon=2, num_simulations=20_000)
    # Ties at 0.5. With 700 children the risky share is known to 0.015, which moves that by 0.04.
    for alpha, route in (0.1, 0), (0.4, 0), (0.6, 1), (1, 1):
        assert exact(model, belief, alpha=alpha, horizon=2).index == route
        assert (runs(planner.replace(alpha=alpha), model, belief).index == route).sum() >= 9


def check_tree(planner, model, decision, merges):
    tree = jax.device_get(decision.tree)
    (k_o, e_o), alpha = planner.observation_widening, getattr(planner, "alpha", None)
    assert tree.visits[0].sum() == planner.num_simulations
    reached, stack = set(), [(0, 0)]
    while stack:
        node, depth = stack.pop()
        assert node not in reached and node < tree.size and depth <= planner.horizon
        reached.add(node)
        tried = np.flatnonzero(tree.visits[node])
        if not len(tried):
            assert alpha is None or (depth == planner.horizon and tree.values[node] == 0)
            continue
        if planner.action_widening:
            k_a, e_a = planner.action_widening
            assert len(tried) <= k_a * (tree.visits[node].sum() - 1) ** e_a + 1
        assert tree.values[node] == tree.q_values[node, tried].min()
        for slot in tried:
            visits, children = tree.visits[node, slot], tree.children(node, slot)
            assert 1 <= len(children) <= min(visits, k_o * (visits - 1) ** e_o + 1)
            assert len(children) <= tree.weights[children].sum() <= visits
            if alpha is not None:
                below = tree.visits[children].sum()
                # Only paths that meet at a brand-new child end without a visit there.
                one_path = planner.num_paths == 1 and depth + 1 < planner.horizon
                assert below == visits if one_path else below <= visits
                risk = slow_cvar(tree.values[children], alpha, tree.weights[children])
                backup = tree.costs[node, slot] + model.discount * risk
                assert tree.q_values[node, slot] == pytest.approx(backup, rel=1e-4, abs=1e-3)
            if merges:
                pft = isinstance(planner, icvar.PFTDPW)
                labels = (tree.contents.labels[0] if pft else tree.contents.nodes.label)[children]
                assert len(set(labels)) == len(labels)
            elif not tree.full and alpha is not None:
                assert tree.costs[node, slot] == pytest.approx(
                    tree.step_costs[children].mean(), abs=1e-3
                )
            stack += [(child, depth + 1) for child in children]
    assert len(reached) == 1 + np.count_nonzero(tree.weights[: tree.size])


NARROW = {"observation_widening": (2, 0.3), "action_widening": (1, 0.4)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "model", "settings"),
    [
        (icvar.PFTDPW, LaserTag(), {"alpha": 0.3, "num_paths": 1, **NARROW}),
        (icvar.PFTDPW, LightDark(), {"alpha": 0.3, "num_paths": 64, "cost_alpha": 0.5, **NARROW}),
        (icvar.PFTDPW, Walk(), {"alpha": 0.3, "num_paths": 8, "max_nodes": 300}),
        (icvar.PFTDPW, Tiger(), {"alpha": 0.3, "num_paths": 64}),
        (icvar.POMCPOW, Tiger(), {"alpha": 0.3, "num_paths": 64}),
        (
            icvar.POMCPOW,
            LightDark(),
            {"alpha": 0.3, "num_paths": 1, "density_weighted_costs": True},
        ),
        (icvar.POMCPOW, Walk(), {"alpha": 0.3, "num_paths": 32, **NARROW}),
        (baselines.PFTDPW, Walk(), {"num_paths": 8, "max_nodes": 100}),
        (baselines.POMCPOW, LaserTag(), {"num_paths": 32, **NARROW}),
    ],
)
def test_tree_invariants(kind, model, settings):
    planner = kind(horizon=4, num_simulations=500, return_tree=True, **settings)
    belief = icvar.ParticleBelief.initial(KEY, model, 8)
    tabular = isinstance(model, icvar.TabularPOMDP)
    for key in keys(2):
        decision = planner.plan(key, model, belief)
        assert decision.tree_full == ("max_nodes" in settings)
        check_tree(planner, model, decision, merges="POMCPOW" in kind.__name__ or tabular)
    if isinstance(model, LightDark):
        np.testing.assert_allclose(decision.tree.actions[0], decision.actions, atol=1e-6)
    ended = icvar.ParticleBelief.from_states({"x": jnp.full(8, 9.0)})
    if isinstance(model, Walk):
        assert planner.plan(KEY, model, ended).value == pytest.approx(0, abs=1e-6)
        for fault in "cost_fault", "state_fault", "density_fault":
            with pytest.raises(FloatingPointError, match="NaN"):
                planner.plan(KEY, model.replace(**{fault: np.inf}), belief)
    with no_tracing():
        planner.replace(exploration=2).plan(KEY, model.replace(discount=0.7), belief)


@pytest.mark.parametrize("kind", [icvar.PFTDPW, icvar.POMCPOW, baselines.PFTDPW, baselines.POMCPOW])
@pytest.mark.smoke
def test_one_simulation_of_one_action_at_horizon_one(kind):
    model = icvar.TabularPOMDP([[[1]]], [[[1]]], [[3]], 0.9)
    settings = {} if kind.__module__.endswith("baselines") else {"alpha": 0.1}
    decision = kind(horizon=1, num_simulations=1, **settings).plan(
        KEY, model, CategoricalBelief([1])
    )
    assert decision.value == 3 and decision.visits.tolist() == [1]


@pytest.mark.slow
@pytest.mark.optimised
def test_a_million_visits_in_a_full_tree():
    model, belief = problem("tiger", None)
    planner = icvar.POMCPOW(alpha=0.1, horizon=10, num_simulations=10**6, max_nodes=20_000)
    decision = planner.plan(KEY, model, belief)
    assert decision.tree_full and decision.visits.sum() == 10**6
    assert np.isfinite(decision.q_values).all() and decision.index == 0


def test_the_bonus_is_exact_at_one_visit_and_at_a_million():
    for visits in 1, 2, 7000, 10**6:
        found = log_geometric_sum(jnp.log(visits), 10, jnp)
        assert found == pytest.approx(np.log(float(sum(visits**k for k in range(10)))), rel=1e-5)


@pytest.mark.slow
def test_paths_spread_over_actions_and_count_each_other():
    rng = np.random.default_rng(0)
    places, present = rng.integers(0, 5, 40), rng.random(40) < 0.7
    rank, count, leader = crowd(jnp.array(places), jnp.array(present))
    for k in np.flatnonzero(present):
        same = np.flatnonzero(present & (places == places[k]))
        assert (rank[k], count[k], leader[k]) == ((same < k).sum(), len(same), same[0])
    model, belief = problem("tiger", None)
    one_round = icvar.PFTDPW(alpha=0.5, horizon=2, num_simulations=120, num_paths=120)
    # Evenly spread, an action gets 40 with a standard deviation of 5.
    assert (abs(one_round.plan(KEY, model, belief).visits - 40) < 20).all()


@pytest.mark.slow
def test_a_budget_in_seconds_runs_the_same_search():
    model, belief = problem("tiger", None)
    planner = icvar.PFTDPW(alpha=0.1, horizon=3, seconds=0.05, num_paths=1, max_nodes=5000)
    decision = planner.plan(KEY, model, belief)
    assert decision.visits.sum() >= 1 and decision.value == pytest.approx(2.8525, abs=1e-3)
    with pytest.raises(ValueError, match="num_simulations instead"):
        jax.jit(planner.plan)(KEY, model, belief)


@pytest.mark.slow
def test_a_search_is_reproducible_under_vmap_and_works_as_a_policy():
    model, belief = problem("tiger", [0.9, 0.1])
    planner = icvar.PFTDPW(alpha=0.1, horizon=2, num_simulations=64)
    together = jax.vmap(planner.plan, (0, None, None))(keys(2), model, belief)
    np.testing.assert_allclose(
        together.q_values[1], planner.plan(keys(2)[1], model, belief).q_values, 1e-5
    )
    value = icvar.evaluate_policy(
        KEY, model, CategoricalBelief([0.5, 0.5]), planner, alpha=0.5, horizon=2
    )
    assert value == pytest.approx(1.95)


def test_paper_settings():
    planner = icvar.POMCPOW.paper("lightdark", seconds=4)
    assert (planner.action_widening, planner.observation_widening) == ((8, 0), (10, 0.01))
    assert (planner.exploration, planner.action_order, planner.alpha) == (10, "random", 0.1)
    assert planner.density_weighted_costs and planner.num_paths == 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"num_simulations": 0}, "at least 1"),
        ({"num_simulations": 5, "seconds": 1}, "one budget"),
        ({"seconds": -1}, "seconds must be"),
        ({"max_nodes": 10}, "max_nodes must exceed"),
        ({"observation_widening": 5}, "k, exponent"),
        ({"action_widening": (1, 2)}, "exponent"),
        ({"action_order": "best"}, "Choose from"),
        ({"play_out": False}, "needs a leaf_value"),
        ({"num_simulations": 10**9, "max_nodes": 10**9}, "over the limit"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        icvar.PFTDPW(alpha=0.1, **settings).plan(KEY, *problem("tiger", None))
