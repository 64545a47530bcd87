import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import CollisionAvoidance, EncounterState
from tests.support import KEY, standard_error

MODEL = CollisionAvoidance()


@pytest.mark.parametrize(
    ("rate", "advice", "action", "noise", "after", "cost"),
    [
        (3.0, 0.0, 0.0, 0.1, 2, 0),
        (3.0, 0.0, 5.0, 0.5, 4, 1),
        (5.0, 5.0, 5.0, 0.9, 6, 0),
        (7.0, 5.0, 5.0, 0.5, 6, 0),
        (3.0, 5.0, -5.0, 0.5, 2, 1),
        (3.0, 5.0, 0.0, 0.5, 3, 0),
    ],
)
def test_a_step(rate, advice, action, noise, after, cost):
    found = MODEL.step(noise, EncounterState(10.0, rate, advice, 9), action)
    assert found == (EncounterState(10 + rate, after, action, 8), cost)


def test_with_no_advice_it_collides_as_a_plain_simulation_does():
    icvar.check_model(MODEL)
    sizes = {"num_episodes": 4000, "num_steps": 50, "num_filter_particles": 20}
    run = icvar.run_episodes(KEY, MODEL, lambda *_: 0.0, **sizes)
    rng = np.random.default_rng(0)
    rates = (rng.binomial(2, 0.5, (39, 200_000)) - 1).cumsum(0)
    expected = np.mean(abs(rng.uniform(-150, 150, 200_000) + rates.sum(0)) < 50)
    hits = run.events["collision"]
    assert abs(hits.mean() - expected) < 4 * standard_error(hits)
    assert set(run.lengths) == {41} and not run.returns.any() and not run.out_of_steps.any()
