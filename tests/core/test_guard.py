import gc
import random
import threading

import jax
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import LightDark
from tests.support import KEY, Branches, Walk


class Numpy(Walk):
    def observe(self, noise, state, action):
        return np.sqrt(state["x"])


PLANNER = icvar.SparseSampling(alpha=0.5, horizon=2, num_branches=3)
BELIEF = icvar.ParticleBelief.from_states({"x": [0.0, 1.0]})


@pytest.mark.parametrize(("model", "part"), [(Branches(), "step"), (Numpy(), "observe")])
def test_plan_explains_python_on_a_state(model, part):
    with pytest.raises(ValueError, match=f"{part} uses a traced value.*jnp.where"):
        PLANNER.plan(KEY, model, BELIEF)


def drawing(name, draw, base=Walk):
    """A model whose function `name` calls `draw`."""

    def function(self, *args):
        draw()
        return getattr(base, name)(self, *args)

    return type("Drawing", (base,), {name: function})()


GENERATOR = np.random.default_rng(0)
DRAWS = [
    np.random.rand,
    np.random.normal,
    random.random,
    lambda: random.gauss(0, 1),
    GENERATOR.random,
    lambda: np.random.default_rng().random(),
    lambda: random.Random().random(),
    random.SystemRandom().random,
    jax.jit(lambda: np.random.rand()),
]


@pytest.mark.parametrize("draw", DRAWS, ids=range(len(DRAWS)))
@pytest.mark.smoke
def test_a_draw_on_the_host_is_refused(draw):
    with pytest.raises(ValueError, match=r"step draws from np\.random or random.*jax\.random"):
        PLANNER.plan(KEY, drawing("step", draw), BELIEF)


HIDDEN = {"generator": np.random.default_rng(0)}


@pytest.mark.parametrize("shape", [None, 3])
@pytest.mark.smoke
def test_a_generator_out_of_sight_shows_in_its_draws(shape):
    class Drawing(Walk):
        def step(self, noise, state, action):
            return state, (state["x"] * HIDDEN["generator"].random(shape)).sum()

    with pytest.raises(ValueError, match=r"step draws from np\.random or random"):
        PLANNER.plan(KEY, Drawing(), BELIEF)


def test_a_rare_branch_on_the_models_own_generator_is_refused():
    class Rare(Walk):
        generator = np.random.default_rng(0)

        def fails(self):
            return self.generator.random() < 1e-9

        def step(self, noise, state, action):
            return state, 100.0 if self.fails() else 0.0

    with pytest.raises(ValueError, match=r"step draws from np\.random or random"):
        PLANNER.plan(KEY, Rare(), BELIEF)


@pytest.mark.parametrize("draw", [np.random.normal, random.random], ids=["numpy", "random"])
def test_the_global_generators_are_watched_in_a_frozen_heap(draw):
    gc.freeze()
    with pytest.raises(ValueError, match=r"step draws from np\.random or random"):
        PLANNER.plan(KEY, drawing("step", draw), BELIEF)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "initial_state",
        "step",
        "observe",
        "observation_log_prob",
        "is_terminal",
        "events",
        "step_noise",
        "sample_action",
    ],
)
def test_check_model_finds_such_a_draw_in_any_function(name):
    model = drawing(name, np.random.rand, LightDark if name == "sample_action" else Walk)
    with pytest.raises(ValueError, match=f"^The model's {name} draws from"):
        icvar.check_model(model)


def test_such_a_draw_in_a_policy_or_a_leaf_value_is_refused():
    with pytest.raises(ValueError, match="policy draws from"):
        icvar.evaluate_policy(KEY, Walk(), BELIEF, lambda *_: random.choice([-1, 1]), alpha=1)
    with pytest.raises(ValueError, match="leaf_value draws from"):
        PLANNER.replace(leaf_value=lambda *_: np.random.rand()).plan(KEY, Walk(), BELIEF)


def test_a_fixed_seed_or_another_threads_draws_are_no_fault():
    stop = threading.Event()

    def draw():
        while not stop.wait(0.001):
            np.random.rand()

    model = drawing("step", lambda: (np.random.default_rng(0).random(), stop.wait(0.01)))
    threading.Thread(target=draw).start()
    try:
        assert jax.eval_shape(PLANNER.plan, KEY, model, BELIEF).q_values.shape == (2,)
    finally:
        stop.set()
