"""Actions that some states forbid."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import LightDark
from icvar_jax import CategoricalBelief, ParticleBelief
from icvar_jax.beliefs.support import allowed_actions, random_allowed
from icvar_jax.models.noise import Seed
from tests.support import KEY, Walk, exact, keys, random_tabular, slow_q, standard_error

LOCKED, OPEN, INSIDE = range(3)
WAIT, LOOK, ENTER = range(3)
# With the rule, one must look, and can then enter half the time. Waiting only puts that off.
BY_HAND = [0.9 * -3.5, 1 + 0.9 * 0.5 * -10, np.inf]


class Vault(icvar.TabularPOMDP):
    """Entering earns 10 and would do so through a locked door too, were that allowed."""

    def is_terminal(self, state):
        return state == INSIDE

    def is_action_allowed(self, state, action):
        return (action != ENTER) | (state == OPEN)


VAULT = Vault(
    transitions=[np.eye(3), np.eye(3), np.eye(3)[[INSIDE] * 3]],
    observations=[np.eye(3)[[0] * 3], np.eye(3), np.eye(3)[[0] * 3]],
    costs=np.repeat([[0], [1], [-10]], 3, 1),
    discount=0.9,
    initial=[0.5, 0.5, 0],
)
EVEN, PAIR = CategoricalBelief.initial(VAULT), ParticleBelief.from_states([LOCKED, OPEN])


class Masked(icvar.TabularPOMDP):
    mask: np.ndarray = None  # [A, S]

    def is_action_allowed(self, state, action):
        return jnp.asarray(self.mask)[action, state]


class Fenced(Walk):
    """A step towards 0.5 is the cheaper one, and is forbidden from the left of 0."""

    def is_action_allowed(self, state, action):
        return (action < 0) | (state["x"] > 0)


def masked(seed):
    plain, rng = random_tabular(seed, actions=3), np.random.default_rng(seed)
    mask = np.where(np.eye(3), False, rng.random((3, 3)) < 0.9)  # No action suits every state.
    return Masked(plain.transitions, plain.observations, plain.costs, 0.9, plain.initial, mask=mask)


@pytest.mark.parametrize(
    ("probs", "expected"),
    [
        ([1, 0, 0], [1, 1, 0]),
        ([0, 1, 0], [1, 1, 1]),
        ([0.001, 0.999, 0], [1, 1, 0]),
        ([1e-8, 1, 0], [1, 1, 1]),
        ([0, 0.5, 0.5], [1, 1, 1]),  # A state that has ended has no say.
    ],
)
def test_every_possible_state_must_allow_an_action(probs, expected):
    for belief in CategoricalBelief(probs), ParticleBelief.from_states([0, 1, 2], probs):
        assert allowed_actions(VAULT, belief).tolist() == expected


@pytest.mark.parametrize("seed", range(3))
def test_exact_matches_a_plain_recursion_where_no_action_suits_every_state(seed):
    model = masked(seed)

    def choose(weights):
        chances = ~model.mask @ weights
        return np.flatnonzero(chances == chances.min())

    q = functools.partial(slow_q, model, model.initial, steps=3, alpha=0.5, cost_alpha=1)
    expected = [q(a, choose=choose) if a in choose(model.initial) else np.inf for a in range(3)]
    found = exact(model, CategoricalBelief.initial(model), alpha=0.5, horizon=3).q_values
    np.testing.assert_allclose(found, expected, 1e-10)


def test_exact_by_hand():
    planner = icvar.Exact(alpha=1, horizon=3)
    for plan in planner.plan, jax.jit(planner.plan):
        np.testing.assert_allclose(plan(KEY, VAULT, EVEN).q_values, BY_HAND, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("planner", "belief"),
    [
        (icvar.SparseSampling(alpha=1), EVEN),
        pytest.param(
            icvar.SparseSampling(risk=icvar.Entropic(0), sampling="shared"),
            PAIR,
            marks=pytest.mark.smoke,
        ),
        (icvar.PFTDPW(alpha=1, horizon=3, exploration=10), EVEN),
        (
            icvar.PFTDPW(alpha=1, horizon=3, exploration=10, action_order="random", num_paths=1),
            PAIR,
        ),
        (icvar.POMCPOW(alpha=1, horizon=3, exploration=10), PAIR),
    ],
)
def test_sampled_planners_agree_with_the_values_by_hand(planner, belief):
    decisions = [planner.plan(key, VAULT, belief) for key in keys(20)]
    q_values = np.array([decision.q_values for decision in decisions])
    assert np.isinf(q_values[:, ENTER]).all() and not decisions[0].successor_weights[ENTER].any()
    errors = np.abs(q_values[:, :ENTER].mean(0) - BY_HAND[:ENTER])
    assert (errors < 4 * standard_error(q_values[:, :ENTER]) + 1e-4).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [icvar.baselines.PFTDPW, icvar.baselines.POMCPOW])
def test_baselines_and_their_rollouts_keep_out_of_a_locked_vault(kind):
    planner = kind(horizon=3, num_simulations=200)
    locked, unsure = (planner.plan(KEY, VAULT, PAIR.replace(states=s)) for s in ([0, 0], [0, 1]))
    assert locked.q_values.min() >= 0  # Only entering earns anything.
    assert locked.visits[ENTER] == unsure.visits[ENTER] == 0 and unsure.value < 0


@pytest.mark.slow
def test_a_random_action_is_uniform_over_the_allowed_ones():
    beliefs = jax.tree.map(lambda x: x[:, None], PAIR)
    counts = np.bincount(random_allowed(VAULT, Seed.from_key(KEY).spread(4000).fork(), beliefs))
    assert len(counts) == 2 and abs(counts[0] - 2000) < 4 * np.sqrt(4000) / 2


def test_a_belief_of_ones_own_is_asked_for_states():
    class Around(icvar.Belief):
        x: float

        def sample_state(self, key):
            return {"x": self.x + jax.random.uniform(key, minval=-0.5, maxval=0.5)}

        def sample_successor(self, key, model, action, cost_alpha=1.0):
            return Around(self.x + action), -action

    planner = icvar.SparseSampling(alpha=1, horizon=1)
    assert [planner.plan(KEY, Fenced(), Around(x)).action for x in (0.3, 0.6)] == [-1, 1]


@pytest.mark.slow
def test_a_state_table_and_its_policy():
    value = icvar.fit_state_value(KEY, VAULT)
    # With the door in view, a locked one is worth nothing and an open one 10.
    assert [value(CategoricalBelief(p)) for p in np.eye(3)[:2]] == [0, -10]
    assert value(EVEN) == pytest.approx(0.9 * 0.5 * -10) and value.policy(KEY, EVEN, 0) == WAIT


@pytest.mark.slow
def test_a_point_based_value_by_hand(tmp_path):
    icvar.solve_point_based(KEY, VAULT, num_vectors=64).save(tmp_path / "value.npz")
    value = icvar.PointBasedValue.load(tmp_path / "value.npz", VAULT)
    beliefs = EVEN, CategoricalBelief([1, 0, 0]), CategoricalBelief([0, 1, 0])
    assert [value(x) for x in beliefs] == pytest.approx([BY_HAND[LOOK], 0, -10], abs=1e-3)
    assert [value.policy(KEY, x, 0) for x in beliefs] == [LOOK, WAIT, ENTER]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_point_based_value_is_exact_on_random_models(seed):
    # An observation rules out a state. The cheaper actions suit only some, and the last all.
    rng, plain = np.random.default_rng(seed), random_tabular(seed, actions=3)
    mask, costs = np.arange(3) != [[seed % 3], [2], [-1]], plain.costs
    costs[2] += 6
    seen = rng.random((3, 3, 3)) * (1 - np.eye(3))
    model = Masked(plain.transitions, seen / seen.sum(2, keepdims=True), costs, 0.2, mask=mask)
    value, belief = icvar.solve_point_based(KEY, model, num_vectors=64), CategoricalBelief([1] * 3)
    assert value(belief) == pytest.approx(float(exact(model, belief, horizon=6).value), abs=2e-3)
    assert not icvar.run_episodes(KEY, model, value.policy).events["forbidden_action"].any()


@pytest.mark.slow
def test_a_point_based_value_says_when_it_is_no_guarantee():
    with pytest.warns(UserWarning, match="no guarantee"):
        value = icvar.solve_point_based(KEY, model := masked(0), num_vectors=64)
    for probs in np.random.default_rng(0).dirichlet(np.ones(3), 10):
        assert value.policy(KEY, CategoricalBelief(probs), 0) == (~model.mask @ probs).argmin()


@pytest.mark.slow
def test_a_survey_stops_at_forbidden_actions():
    class Shop(Walk):
        """Selling earns 1, and would run the stock below 0 for ever."""

        actions = (0, 1)

        def initial_state(self, key):
            return {"x": jnp.int32(2)}

        def step(self, noise, state, action):
            return {"x": state["x"] - action}, -1.0 * action

        def is_terminal(self, state):
            return False

        def is_action_allowed(self, state, action):
            return action <= state["x"]

    value = icvar.fit_state_value(KEY, Shop())
    assert "table" in repr(value) and value.held_out_error < 1e-5
    assert value(ParticleBelief.from_states({"x": [2]})) == pytest.approx(-1.9)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_value_of_beliefs_learns_to_look():
    start = icvar.fit_state_value(KEY, VAULT, horizon=3)
    value = icvar.fit_value(KEY, VAULT, alpha=1, horizon=3, start=start, num_beliefs=200)
    assert value.policy(KEY, EVEN, 1) == LOOK
    assert value.policy(KEY, CategoricalBelief([0, 1, 0]), 2) == ENTER


@pytest.mark.slow
def test_episodes_report_forbidden_actions():
    def run(policy):
        return icvar.run_episodes(KEY, VAULT, policy, num_steps=3, return_trajectories=True)

    careful, reckless = run(icvar.SparseSampling(alpha=1, horizon=2)), run(lambda *_: ENTER)
    is_open = careful.trajectories.states[:, 0] == OPEN
    assert not careful.events["forbidden_action"].any()
    assert (careful.returns[~is_open] > 0).all() and (careful.returns[is_open] < 0).all()
    np.testing.assert_array_equal(reckless.events["forbidden_action"], ~is_open)


def test_a_model_without_the_method_is_never_asked(monkeypatch):
    monkeypatch.delattr(icvar.Model, "is_action_allowed")
    belief = ParticleBelief.from_states({"x": [0.0, 0.1, 0.2]})
    for planner in icvar.SparseSampling(alpha=1), icvar.POMCPOW(alpha=1, return_tree=True):
        decision = jax.eval_shape(planner.plan, KEY, Walk(), belief)
    assert decision.tree.objections is None


def test_mistakes_are_explained():
    class Stuck(Walk):
        def is_action_allowed(self, state, action):
            return state["x"] > -1

    class Whole(Walk):
        def is_action_allowed(self, state, action):
            return jnp.array([True, False])

    class Sampled(LightDark):
        def is_action_allowed(self, state, action):
            return True

    for model, message in (Stuck(), "no action in"), (Whole(), "one boolean"):
        with pytest.raises(ValueError, match=message):
            icvar.check_model(model)
    with pytest.raises(ValueError, match="needs listed `actions`"):
        icvar.PFTDPW(alpha=1).plan(KEY, Sampled(), ParticleBelief.initial(KEY, Sampled(), 20))
