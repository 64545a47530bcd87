"""A state value's network is right under every objective, or says that it is not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import icvar_jax as icvar
from icvar_jax import Entropic, JointCVaR
from icvar_jax.methods.state import learning
from icvar_jax.methods.state.hidden import hides_costs
from icvar_jax.methods.state.task import Task
from icvar_jax.methods.state.value import objective_for
from icvar_jax.models.dynamics import initial_states
from tests.support import KEY, Crack, certain

pytestmark = pytest.mark.optimised
SMALL = {"num_updates": 1500, "width": 32}


def crack_on_a_grid(aversion, width=0.011):
    """The value of a crack of 0.05, by value iteration over the logarithm of its depth."""
    x = width * np.arange(-700, 1)
    edges = np.append(x - width / 2, [width / 2, np.inf])  # The last cell is a failure.
    grown = np.diff(scipy.stats.expon.cdf(edges - x[:, None], scale=0.11))
    repaired = np.average(grown, 0, scipy.stats.norm.pdf(x, np.log(0.05), 0.5))
    values = np.zeros(len(x))
    for _ in range(300):
        later = np.exp(aversion * np.append(0.97 * values, 100))
        values = np.minimum(np.log(grown @ later), 10 * aversion + np.log(repaired @ later))
        values /= aversion
    return np.interp(np.log(0.05), x, values)


@pytest.mark.slow
def test_an_averse_network_does_not_diverge():
    def fitted(aversion):
        value = icvar.fit_state_value(KEY, Crack(), risk=Entropic(aversion), num_updates=3000)
        return value(certain(0.05))

    assert fitted(0.096) == pytest.approx(crack_on_a_grid(0.096), rel=0.1)
    # Here failures that no draw meets rule the true value, so the fit falls short, and says so.
    with pytest.warns(UserWarning, match="cannot sample"):
        assert crack_on_a_grid(0.096) < fitted(0.96) < 1.1 * crack_on_a_grid(0.96)


class Bet(icvar.Model):
    """One bet, whose loss shows in the next state or not. The second action is a mere penalty."""

    chance: float = 0.5
    loss: float = 10.0
    drift: float = 0.0
    shows: float = 0.0
    penalty: float = 20.0
    discount: float = 0.9
    real: bool = True
    actions = (0, 1)

    def initial_state(self, key):
        return 0, jax.random.uniform(key) if self.real else 0

    def step(self, key, state, action):
        (time, x), (coin, noise) = state, jax.random.uniform(key, (2,))
        lost = (time == 0) & (coin < self.chance)
        x = x + self.shows * lost + self.drift * noise
        cost = self.loss * lost + self.penalty * action
        return (time + 1, x if self.real else x.astype(int)), cost

    def is_terminal(self, state):
        return state[0] == 2


@pytest.mark.parametrize("shows", [0.0, 1.0])
def test_a_loss_is_hidden_unless_the_next_state_shows_it(shows):
    task = Task(
        model := Bet(drift=0.5, shows=shows), jnp.arange(2), objective_for(JointCVaR(0.3)), None
    )
    assert hides_costs(KEY, task, initial_states(KEY, model, 32)) == (not shows)


@pytest.mark.slow
@pytest.mark.parametrize(("drift", "shows", "truth"), [(0, 0, 5), (0.5, 0, 5), (0.5, 1, 10)])
def test_an_objective_means_the_same_for_a_table_and_a_network(drift, shows, truth):
    for real, start in (False, 0), (True, 0.5):
        model = Bet(drift=drift, shows=shows, real=real)
        value = icvar.fit_state_value(KEY, model, risk=JointCVaR(0.3), **SMALL)
        assert ("network" in repr(value)) == real
        assert value(certain((0, start))) == pytest.approx(truth, abs=0.3)


@pytest.mark.parametrize(
    ("unit", "penalty"),
    [
        (1, 1e3),
        *(pytest.param(*x, marks=pytest.mark.slow) for x in [(1e-4, 1e3), (1e4, 1e3), (1, 1e9)]),
    ],
)
@pytest.mark.filterwarnings("ignore:Under Entropic")
def test_a_rare_loss_is_seen_in_any_units_and_beside_any_penalty(unit, penalty):
    model = Bet(chance=1e-3, loss=1000 * unit, penalty=penalty * unit)
    value = icvar.fit_state_value(KEY, model, risk=Entropic(0.01 / unit), **SMALL)
    # The mean is 1, and the risk of a few draws is about 10 on average.
    assert value(certain((0, 0.5))) / unit == pytest.approx(313.7, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wild", "cause"), [(1e5, "costs allow only"), (2000, "repeating one action costs about 333")]
)
def test_a_wild_fit_is_tried_again_and_then_refused(wild, cause, monkeypatch):
    def one_round(key, task, origins, training, index, count, pace):
        if index == 0:
            paces.append(pace)
            bounds = {"fixed.bounds": jnp.full(2, results.pop(0))}
            training = training._replace(average=training.average | bounds)
        return training, 0.0

    monkeypatch.setattr(learning, "one_round", one_round)
    paces, results = [], [wild, 12.0, wild, wild]
    assert icvar.fit_state_value(KEY, Crack(), risk=Entropic(0.01))(certain(0.05)) == 12
    assert paces[1] < paces[0]
    with pytest.raises(ValueError, match=f"diverged.*{cause}"):
        icvar.fit_state_value(KEY, Crack(), risk=Entropic(0.01))
