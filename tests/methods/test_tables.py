"""Tables are right at any scale, and under any names for their states."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import Tiger
from icvar_jax import CategoricalBelief, Entropic, JointCVaR, ParticleBelief
from tests.support import KEY, certain, exact, random_tabular

SMALL = {"num_vectors": 64, "num_sweeps": 12}


def state_values(model, **settings):
    value = icvar.fit_state_value(KEY, model, **settings)
    return np.array([value(certain(state)) for state in range(3)])


def risks(unit):
    return None, Entropic(0.3 / unit), JointCVaR(0.4, 0.6)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_scaling_the_costs_scales_the_values(unit):
    for seed in range(3):
        model, belief = random_tabular(seed), CategoricalBelief([1, 2, 3])
        scaled = model.replace(costs=unit * model.costs)
        for risk, theirs in zip(risks(1), risks(unit), strict=True):
            found = state_values(scaled, risk=theirs)
            np.testing.assert_allclose(found / unit, state_values(model, risk=risk), 1e-4)
            found = exact(scaled, belief, risk=theirs).q_values
            np.testing.assert_allclose(found / unit, exact(model, belief, risk=risk).q_values, 1e-9)
        values = [icvar.solve_point_based(KEY, x, **SMALL)(belief) for x in (model, scaled)]
        assert values[1] / unit == pytest.approx(float(values[0]), rel=1e-3)


@pytest.mark.slow
def test_relabelling_the_states_changes_nothing():
    for seed in range(3):
        model, order = random_tabular(seed), np.roll(np.arange(3), seed)[::-1]
        moves, costs = (x[:, order][:, :, order] for x in (model.transitions, model.costs))
        other = icvar.TabularPOMDP(moves, model.observations[:, order], costs, 0.9)
        for risk in risks(1):
            found = state_values(other, risk=risk)
            np.testing.assert_allclose(found, state_values(model, risk=risk)[order], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("huge", [1e7, -1e7, 1e15])
@pytest.mark.parametrize("horizon", [None, 5])
def test_an_unreachable_state_and_a_penalty_that_is_never_paid_change_nothing(huge, horizon):
    model = random_tabular(0)
    moves, costs = np.zeros((2, 3, 4, 4))
    moves[:2, :3, :3], costs[:2, :3, :3] = model.transitions, model.costs
    moves[2], moves[:, 3, 3], costs[2], costs[:, 3] = np.eye(4), 1, abs(huge), huge
    larger = icvar.TabularPOMDP(moves, np.ones((3, 4, 1)), costs, 0.9, [0.5, 0.5, 0, 0])
    for risk in (*risks(1), Entropic(1e-7)):
        found, right = (state_values(x, risk=risk, horizon=horizon) for x in (larger, model))
        np.testing.assert_allclose(found, right, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("huge", [1e7, -1e7])
def test_nor_do_they_change_a_point_based_value(huge):
    tiger, (moves, costs), seen = Tiger(), np.zeros((2, 4, 3, 3)), np.full((4, 3, 2), 0.5)
    moves[:3, :2, :2], costs[:3, :2, :2] = tiger.transitions, tiger.costs
    moves[3], moves[:, 2, 2], costs[3], costs[:, 2] = np.eye(3), 1, 1e7, huge
    seen[:3, :2] = tiger.observations
    model = icvar.TabularPOMDP(moves, seen, costs, 0.95, [0.5, 0.5, 0])
    value = icvar.solve_point_based(KEY, model, **SMALL)
    assert value(CategoricalBelief.initial(model)) == pytest.approx(-19.371, abs=0.03)


class Gamble(icvar.Model):
    """One step, which may lose 1,000 at once, or lead to a state that does."""

    chance: float = 1e-3
    delay: float = 0
    discount: float = 1.0
    actions, cost_range = (0,), (0.0, 1000.0)

    def initial_state(self, key):
        return 0

    def step(self, key, state, action):
        unlucky = (state == 0) & (jax.random.uniform(key) < self.chance)
        later = unlucky & (self.delay > 0)
        return jnp.where(later, 1, 2), 1000.0 * ((unlucky & ~later) | (state == 1))

    def is_terminal(self, state):
        return state == 2


@pytest.mark.slow
@pytest.mark.parametrize(("chance", "delay"), [(1e-3, 0), (1e-3, 1), (2e-4, 0)])
def test_a_rare_loss_is_seen(chance, delay):
    truth = np.log1p(chance * np.expm1(10)) / 0.01
    for key in jax.random.split(KEY, 3):
        value = icvar.fit_state_value(key, Gamble(chance, delay), risk=Entropic(0.01), horizon=2)
        # The count of losses among 2^17 draws is off by about its root.
        assert value(certain(0)) == pytest.approx(truth, abs=4 / np.sqrt(chance * 2**17) / 0.01)


def test_it_warns_of_a_loss_that_would_count_and_be_too_rare_to_sample():
    with pytest.warns(UserWarning, match=r"loss of 1000 counts even at a chance of 2e-22"):
        icvar.fit_state_value(KEY, Gamble(1e-9), risk=Entropic(0.05), horizon=2)


class Debt(icvar.Model):
    """Each step pays off one of 3 debts, at a cost of 10. A state is its count times `label`."""

    label: int = 1
    discount: float = 0.9
    actions = (0,)

    def initial_state(self, key):
        return jnp.array([3, -3]) * self.label

    def step(self, key, state, action):
        return state - jnp.sign(state) * self.label, 10.0 * (state[0] > 0)

    def observe(self, key, state, action):
        return 0

    def observation_log_prob(self, observation, state, action):
        return 0.0


@pytest.mark.slow
@pytest.mark.parametrize("label", [1, 100_000_007])
def test_few_states_mean_a_table_and_others_get_no_value(label, tmp_path):
    icvar.fit_state_value(KEY, model := Debt(label)).save(tmp_path / "value.npz")
    value = icvar.StateValue.load(tmp_path / "value.npz", model)
    states = label * np.array([[0, 0], [1, -1], [2, -2], [3, -3], [2, -1], [10, -10], [-1, 0]])
    assert [value(certain(x)) for x in states[:4]] == pytest.approx([0, 10, 19, 27.1])
    for state in states[4:]:
        with pytest.raises(ValueError, match=rf"lacks the state \[{state[0]}, "):
            value(certain(state))
    assert value(ParticleBelief.from_states(states[3:5], [1, 0])) == pytest.approx(27.1)
    unsure = ParticleBelief.from_states(states[3:5], [1, 1])
    for use in (
        lambda: icvar.run_episodes(KEY, model, value.policy, belief=unsure, num_steps=1),
        lambda: icvar.SparseSampling(horizon=1, leaf_value=value).plan(KEY, model, unsure),
    ):
        with pytest.raises(FloatingPointError, match="table lacks"):
            use()
    assert value.policy(KEY, ParticleBelief.from_states(states[3:5], [99, 1]), 0) == 0


class Corridor(icvar.Model):
    """A prize lies at the end. If it `zigzags`, the two actions swap at every step."""

    length: float = 1200
    zigzags: float = 0
    discount: float = 0.9999
    actions = (-1, 1)

    def initial_state(self, key):
        return 0

    def step(self, key, state, action):
        state = jnp.maximum(state + jnp.where(self.zigzags * (state % 2) > 0, -action, action), 0)
        return state, -100.0 * (state == self.length)

    def is_terminal(self, state):
        return state == self.length


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("length", "zigzags"), [(1200, 1), (6000, 0)])
def test_a_long_chain_is_exact(length, zigzags):
    value = icvar.fit_state_value(KEY, Corridor(length, zigzags))
    assert value(certain(0)) == pytest.approx(-100 * 0.9999 ** (length - 1), rel=1e-3)


@pytest.mark.slow
@pytest.mark.optimised
def test_an_endless_chain_gets_a_network():
    assert "network" in repr(icvar.fit_state_value(KEY, Corridor(-1, 0, 0.9), num_updates=50))


@pytest.mark.parametrize("knows_shapes", [True, False], ids=["today's", "of release 0.2"])
def test_a_file_with_any_array_shortened_is_refused(tmp_path, knows_shapes):
    icvar.fit_state_value(KEY, Tiger(), horizon=10).save(path := tmp_path / "value.npz")
    arrays = dict(np.load(path))
    if not knows_shapes:
        header = json.loads(str(arrays["state_value"]))
        arrays["state_value"] = np.array(json.dumps(header | {"shapes": None}))
    for name, x in arrays.items():
        for axis in range(x.ndim):
            np.savez(path, **arrays | {name: np.delete(x, -1, axis)})
            with pytest.raises(ValueError, match="damaged"):
                icvar.StateValue.load(path, Tiger())
