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


@pytest.mark.parametrize(
    ("model", "mean", "variance"), [(IntegerLightDark(), 0, 310), (LightDark1D(), 2, 9)]
)
def test_the_start_and_the_sensor(model, mean, variance):
    starts = np.asarray(jax.vmap(model.initial_state)(keys(20_000)).position, float)
    for samples, truth in (starts, mean), ((starts - mean) ** 2, variance):
        assert abs(samples.mean() - truth) < 4 * standard_error(samples)
    icvar.check_model(model)
