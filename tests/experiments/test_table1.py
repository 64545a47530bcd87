import numpy as np
import pytest

import icvar_jax as icvar
from icvar_jax.experiments import table1


def test_a_row_evaluates_three_steps_and_plays_a_whole_episode(monkeypatch):
    monkeypatch.setattr(table1, "_PLANNERS", {"POMCPOW": icvar.baselines.POMCPOW})
    toll = icvar.TabularPOMDP(np.ones((2, 1, 1)), np.ones((2, 1, 1)), [[5], [5]], discount=0.5)
    settings = {"num_episodes": 2, "num_simulations": 4, "seconds": None, "seed": 0, "path": None}
    (row,) = table1.reproduce({"lasertag": toll}, ("paper",), **settings)
    assert row["icvar"] == pytest.approx(5 + 2.5 + 1.25) and row["mean"] == pytest.approx(10)
    assert (row["steps"], row["exploration"], row["published"]) == (25, 10, 15.06)
