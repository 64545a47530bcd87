"""Spaces of actions give only valid ones, and reach all of them."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_jax.models.actions import action_space, listed_actions
from icvar_jax.models.dynamics import random_action
from icvar_jax.models.noise import Seed
from tests.support import KEY, Walk

POINTS = 3 * np.random.default_rng(0).normal(size=(4000, 8)).astype(np.float32)
SEEDS = Seed.from_key(KEY).spread(4000).fork()


def walk_with(space):
    class Spaced(Walk):
        actions = space

        def step(self, noise, state, action):
            push = sum(jnp.sum(x.astype(float)) for x in jax.tree.leaves(action))
            return super().step(noise, state, jnp.tanh(push))

    return Spaced()


def test_a_box_holds_its_draws_and_reaches_its_bounds():
    low, high = np.array([[-1, 0], [5, 2]]), np.array([[3, 1e4], [5, 2.5]])
    model = walk_with(box := icvar.Box(low, high))
    drawn = np.asarray(random_action(model, SEEDS))
    found = np.asarray(jax.vmap(box.nearest)(POINTS[:, :4])[0])
    np.testing.assert_array_equal([found.min(0), found.max(0)], [low, high])
    assert (drawn >= low).all() and (drawn <= high).all()
    errors = (high - low) / np.sqrt(12 * len(drawn))
    assert (np.abs(drawn.mean(0) - (low + high) / 2) <= 4 * errors).all()
    again = jax.vmap(lambda x: box.nearest(box.point_of(x))[0])(drawn)
    np.testing.assert_allclose(again, drawn, 1e-3, 1e-3)


def test_few_choices_are_a_list_and_many_a_space():
    few = listed_actions(walk_with({"gear": icvar.Choices([2, 3]), "horn": icvar.Choices(2)}))
    rows = np.column_stack([few["gear"], few["horn"]]).tolist()
    assert sorted(map(tuple, rows)) == list(itertools.product(range(2), range(3), range(2)))
    many = walk_with(space := icvar.Choices([5, 4, 2, 3]))
    assert listed_actions(many) is None
    every = set(itertools.product(*map(range, space.counts)))
    assert set(map(tuple, random_action(many, SEEDS).tolist())) == every
    actions = jnp.array(sorted(every))
    np.testing.assert_array_equal(
        jax.vmap(lambda x: space.nearest(space.point_of(x))[0])(actions), actions
    )


def test_planners_and_the_check_take_a_dict_of_spaces():
    model = walk_with({"push": icvar.Box(-1, [1, 2]), "gear": icvar.Choices(3)})
    icvar.check_model(model)
    belief = icvar.ParticleBelief.initial(KEY, model, 8)
    action = icvar.PFTDPW(alpha=1, horizon=2, num_simulations=16).plan(KEY, model, belief).action
    assert (
        action["gear"] in (0, 1, 2)
        and (np.abs(action["push"] - np.array([0, 0.5])) <= [1, 1.5]).all()
    )


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: icvar.Box(0, np.inf), "finite"),
        (lambda: icvar.Box(1, 0), "low <= high"),
        (lambda: icvar.Box([0, 0], [1, 1, 1]), "one shape"),
        (lambda: icvar.Choices([2, 0]), "at least 1"),
        (lambda: icvar.Choices([2.5]), "whole numbers"),
        (lambda: listed_actions(walk_with({"a": icvar.Box(0, 1), "b": [0, 1]})), "every entry"),
    ],
)
def test_a_bad_space_is_refused(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


class Ring(Walk):
    actions = None

    def sample_action(self, key):
        angle = 2 * np.pi * jax.random.uniform(key)
        return jnp.array([jnp.cos(angle), jnp.sin(angle)])


def test_a_sampler_gives_only_actions_that_it_draws():
    assert listed_actions(Ring()) is None
    directions = POINTS[:, :2] / np.linalg.norm(POINTS[:, :2], axis=1, keepdims=True)
    found, _ = jax.vmap(action_space(KEY, Ring()).nearest)(0.5 * directions)
    np.testing.assert_allclose(np.linalg.norm(found, axis=1), 1, 1e-6)
    np.testing.assert_allclose(found, directions, atol=0.01)


def test_a_sampler_of_few_actions_counts_as_a_list():
    class Dial(Ring):
        def sample_action(self, key):
            return jax.random.randint(key, (), 0, 40)

    assert listed_actions(Dial()).tolist() == list(range(40))
