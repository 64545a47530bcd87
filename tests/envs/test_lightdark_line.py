import jax
import numpy as np
import pytest
from scipy import stats

import icvar_jax as icvar
from icvar_envs import IntegerLightDark, LightDark1D, LineState
from tests.support import keys, standard_error


@pytest.mark.parametrize(
    ("model", "position", "action", "after", "cost"),
    [
        (IntegerLightDark(), 55, 10, 60, 1),
        (IntegerLightDark(), 0, 0, 0, -100),
        (IntegerLightDark(), 1, 0, 1, 100),
        (LightDark1D(), -99.5, -1.0, -100, 0),
        (LightDark1D(), 0.75, 0.0, 0.75, -100),
        (LightDark1D(), -1.0, 0.0, -1, 100),
    ],
)
def test_a_step_and_its_reading(model, position, action, after, cost):
    state, found = model.step((), LineState(position, False), action)
    assert (state.position, found, model.is_terminal(state)) == (after, cost, action == 0)
    expected = stats.norm.logpdf(3, after, abs(after - 10) + 1e-4)
    assert model.observation_log_prob(3.0, state, action) == pytest.approx(expected, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "mean", "variance"), [(IntegerLightDark(), 0, 310), (LightDark1D(), 2, 9)]
)
def test_the_start_and_the_sensor(model, mean, variance):
    starts = np.asarray(jax.vmap(model.initial_state)(keys(20_000)).position, float)
    for samples, truth in (starts, mean), ((starts - mean) ** 2, variance):
        assert abs(samples.mean() - truth) < 4 * standard_error(samples)
    icvar.check_model(model)


def test_the_chance_form_fails_by_a_wrong_stop_or_by_none():
    model = LightDark1D(variant="chance")
    for position, time, action, cost, fails in (
        (0.5, 99, 0.0, -100, False),
        (1.5, 3, 0.0, 0, True),
        (1.5, 98, -1.0, 0, False),
        (1.5, 99, -1.0, 0, True),
    ):
        moved, found = model.step((), state := LineState(position, False, time), action)
        assert (found, model.events(state, action, moved)["failure"]) == (cost, fails)
        assert model.is_terminal(moved) == (fails or action == 0)
    icvar.check_model(model)


def test_the_cliff_form_counts_steps_from_the_cliff():
    model = LightDark1D(goal_cost=-50).replace(variant="cliff")
    assert (model.discount, model.start_std, model.goal_cost) == (0.95, 2, -50)
    for position, action, is_over in (12.0, -10.0, True), (11.5, 5.0, False):
        moved, cost = model.step((), state := LineState(position, False), action)
        assert cost == 1 and model.events(state, action, moved)["cliff"] == is_over
    expected = stats.norm.logpdf(3, 16.5, 6.5 / 2**0.5 + 0.01)
    assert model.observation_log_prob(3.0, moved, 5.0) == pytest.approx(expected, 1e-5)
    with pytest.raises(ValueError, match="variant must be one of"):
        LightDark1D(variant="clif")
