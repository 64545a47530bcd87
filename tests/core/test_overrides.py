"""A subclass's changes are honoured, or refused."""

import jax.numpy as jnp
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import Tiger
from icvar_jax import CategoricalBelief, ParticleBelief
from tests.support import KEY, Walk, exact, keys, random_tabular, standard_error

SPARSE = icvar.SparseSampling(alpha=0.5, horizon=2, num_branches=4)
SEARCH = icvar.PFTDPW(alpha=0.5, horizon=2, num_simulations=64)
POMCPOW = icvar.POMCPOW(alpha=0.5, horizon=2, num_simulations=64)


class Taxed(ParticleBelief):
    def sample_successor(self, key, model, action, cost_alpha=1.0):
        belief, cost = super().sample_successor(key, model, action, cost_alpha)
        return belief, cost + 100.0


class Curious(CategoricalBelief):
    price: float = 100.0

    def sample_successor(self, key, model, action, cost_alpha=1.0):
        belief, cost = super().sample_successor(key, model, action, cost_alpha)
        return belief, cost + self.price * self.probs.min()


@pytest.mark.slow
@pytest.mark.parametrize("planner", [SPARSE, SPARSE.replace(sampling="shared"), SEARCH])
def test_a_cost_that_depends_on_the_belief(planner):
    deaf, belief = Tiger(accuracy=0.5), Taxed.from_states([0, 1])
    assert planner.plan(KEY, deaf, belief).q_values[0] == pytest.approx(101 * 1.95)


@pytest.mark.slow
def test_a_subclass_keeps_its_own_fields_through_plans_batches_and_updates():
    beliefs = [Curious([1, 1], price) for price in (10, 100)]
    found = icvar.plan_batch(KEY, Tiger(), beliefs, SPARSE).q_values[:, 0]
    np.testing.assert_allclose(found, 1.95 + np.array([10, 100]) * (0.5 + 0.95 * 0.15), 1e-5)
    assert beliefs[0].update(KEY, Tiger(), 0, 0).belief.price == 10


@pytest.mark.parametrize("planner", [POMCPOW, icvar.Exact(alpha=0.5)])
def test_planners_without_successors_refuse_such_a_cost(planner):
    with pytest.raises(ValueError, match="Taxed overrides sample_successor"):
        planner.plan(KEY, Tiger(), Taxed.from_states([0, 1]))


@pytest.mark.slow
def test_pomcpow_draws_with_an_overridden_sample_state():
    class Left(ParticleBelief):
        def sample_state(self, key):
            return jnp.int32(0)

    found = POMCPOW.replace(horizon=1).plan(KEY, Tiger(), Left.from_states([1, 1]))
    np.testing.assert_allclose(found.q_values, [1, 100, -10], 1e-5)


@pytest.mark.parametrize(("base", "name"), [(ParticleBelief, "weights"), (type(Tiger()), "costs")])
def test_views_cannot_be_overridden(base, name):
    with pytest.raises(TypeError, match=f"overrides `{name}`"):
        type("Sub", (base,), {name: property(lambda self: 0)})


class Ends(icvar.TabularPOMDP):
    last: float = 1

    def is_terminal(self, state):
        return state == jnp.asarray(self.last, int)


@pytest.mark.slow
@pytest.mark.parametrize("planner", [icvar.Exact(alpha=0.5), SPARSE, POMCPOW])
def test_terminal_states_of_a_tabular_model(planner):
    model = Ends([[[0, 1], [0, 1]]], [[[1], [1]]], [[1, 1]], 0.5, [1, 0]).replace(discount=1)
    assert type(model) is Ends and model.discount == 1
    for belief in CategoricalBelief.initial(model), ParticleBelief.initial(KEY, model, 10):
        assert planner.plan(KEY, model, belief).value == 1


@pytest.mark.slow
def test_terminal_states_equal_tables_that_absorb_and_show_the_end():
    plain = random_tabular(0)
    moves, seen, costs = plain.transitions, plain.observations, plain.costs
    model = Ends(moves, seen, costs, 0.9, plain.initial, last=2)
    seen = np.pad(seen, [(0, 0), (0, 0), (0, 1)])
    moves[:, 2], seen[:, 2], costs[:, 2] = [0, 0, 1], [0, 0, 1], 0
    twin = icvar.TabularPOMDP(moves, seen, costs, 0.9, plain.initial)
    belief, settings = CategoricalBelief(plain.initial), {"alpha": 1, "cost_alpha": 0.4}
    truth = exact(twin, belief, horizon=2, **settings).q_values
    np.testing.assert_allclose(exact(model, belief, horizon=2, **settings).q_values, truth, 1e-10)
    found = np.array(
        [SPARSE.replace(**settings).plan(k, model, belief).q_values for k in keys(200)]
    )
    assert (abs(found.mean(0) - truth) < 4 * standard_error(found)).all()
    bounds = [icvar.FullyObservedValue(m, 4)(belief, 4) for m in (model, twin)]
    assert bounds[0] == pytest.approx(float(bounds[1]))
    for observation, ended in (0, False), (2, True):
        ours = belief.update(KEY, model, 0, 0, ended).belief.probs
        np.testing.assert_allclose(
            ours, belief.update(KEY, twin, 0, observation).belief.probs, 1e-6
        )


class Dearer(icvar.TabularPOMDP):
    def __init__(self):
        super().__init__([[[1]]], [[[1]]], [[1]], 1.0)

    def step(self, noise, state, action):
        state, cost = super().step(noise, state, action)
        return state, cost + 1


def test_other_dynamics_than_the_tables_need_particles():
    model = Dearer().replace(discount=0.5)
    assert [row["value"] for row in icvar.sweep(model, SPARSE, {"seed": [0]})] == [3]
    for use in (
        lambda: SPARSE.plan(KEY, model, CategoricalBelief([1])),
        lambda: exact(model, ParticleBelief.from_states([0]), alpha=1),
        lambda: icvar.FullyObservedValue(model, 2),
    ):
        with pytest.raises(ValueError, match=r"Dearer overrides step.*use particles"):
            use()


def test_a_planners_own_plan_is_used_in_batches_and_as_a_policy():
    class Rash(icvar.SparseSampling):
        def plan(self, key, model, belief):
            return super().plan(key, model, belief).replace(action=jnp.int32(1))

    rash, belief = Rash(alpha=1, horizon=1), CategoricalBelief([1, 1])
    assert icvar.plan_batch(KEY, Tiger(), [belief], rash).action == [1]
    assert icvar.evaluate_policy(KEY, Tiger(), belief, rash, alpha=1, horizon=1) == 45


@pytest.mark.slow
def test_a_field_may_have_any_name():
    names = "kind self cls instance type fields replace events draw positions step_noise"
    names += " observation_noise is_action_allowed recover_state"
    annotations = dict.fromkeys(names.split(), float)
    named = type(
        "Named", (Walk,), {"__annotations__": annotations, **dict.fromkeys(annotations, 1)}
    )
    icvar.check_model(model := named(kind=2, self=3))
    grid = {"model.kind": [5], "model.instance": [4], "model.type": [3]}
    rows = icvar.sweep(model, SPARSE, grid), icvar.sweep(Walk(), SPARSE, {})
    assert len({next(iter(x))["value"] for x in rows}) == 1


def test_such_a_field_need_have_no_default():
    class Noisy(icvar.Model):
        observation_noise: float
        discount: float

    assert Noisy(0.5, 0.9).observation_noise == 0.5
    with pytest.raises(TypeError, match="observation_noise"):
        Noisy(discount=0.9)
