import warnings

import chex
import jax
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import LaserTag, Tiger
from tests.support import KEY, Walk


@pytest.mark.smoke
def test_beliefs_survive_a_file(tmp_path):
    model, path = LaserTag(), tmp_path / "beliefs.npz"
    weights = np.random.default_rng(0).dirichlet(np.ones(4), 3)
    stack = icvar.beliefs_from_arrays(icvar.initial_beliefs(KEY, model, 3, 4).states, weights)
    icvar.save_beliefs(path, stack)
    loaded = icvar.load_beliefs(path, model)
    chex.assert_trees_all_equal(loaded.states, stack.states)
    np.testing.assert_allclose(loaded.weights, weights, 1e-5)


X = np.zeros((3, 2))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (
            {"states.x": X, "weights": [[1, 1], [1, -1], [1, 1]]},
            "weights in belief 1 hold a negative",
        ),
        ({"states.x": X, "weights": [[1, 1], [1, 1], [0, 0]]}, "weights in belief 2 are all zero"),
        ({"states.x": [[0, 0], [np.nan, 0]]}, "Belief 1: states.x holds NaN"),
        ({"states.x": X, "weights": X[:2] + 1}, r"states.x has shape \(3, 2\)"),
        ({"states.y": X}, "Unknown array 'states.y'"),
        ({"states.x": X, "Weight": X + 1}, "Did you mean 'weights'"),
        ({"weights": X + 1}, "states.x is missing"),
        ({"states.x": np.array([[0.0], [0.0, 1.0]], object)}, "'states.x' holds Python objects"),
        ({"states.x": X, "format_version": 2}, "format version 2"),
    ],
)
def test_malformed_files(tmp_path, arrays, message):
    np.savez(tmp_path / "bad.npz", **arrays)
    with pytest.raises(ValueError, match=message):
        icvar.load_beliefs(tmp_path / "bad.npz", Walk())


def test_files_with_one_belief_or_other_arrays(tmp_path):
    def load(model, **arrays):
        np.savez(tmp_path / "b.npz", **arrays)
        return icvar.load_beliefs(tmp_path / "b.npz", model)

    assert load(Tiger(), probs=[0.75, 0.25]).probs.tolist() == [[0.75, 0.25]]
    one = load(Walk(), **{"states.x": [1, 2], "weights": [1, 3]})
    assert one.states["x"].tolist() == [[1, 2]] and one.states["x"].dtype == np.float32
    np.testing.assert_allclose(one.weights, [[0.25, 0.75]], 1e-6)
    with pytest.warns(UserWarning, match=r"\['pos', 'notes'\]"):
        found = load(Tiger(), probs=[[1, 0]], pos=[[1, 2]], notes=np.array({"by": "me"}))
    assert found.probs.tolist() == [[1, 0]]
    with pytest.raises(ValueError, match=r"Unknown array 'beliefs'.*`probs`"):
        load(Tiger(), beliefs=[[0.9, 0.1]])
    with pytest.raises(ValueError, match="both"):
        load(Tiger(), probs=[[1, 0]], states=[[0]])


@pytest.mark.parametrize(("origin", "spread"), [(5.2e6, 1), (47.6, 1e-5), (5_200_000.2, 0)])
def test_rounding_that_matters_is_reported(tmp_path, origin, spread):
    x = origin + spread * np.random.default_rng(0).normal(size=(3, 50))
    np.savez(tmp_path / "b.npz", **{"states.x": x})
    for make in (
        lambda: icvar.load_beliefs(tmp_path / "b.npz", Walk()),
        lambda: icvar.beliefs_from_arrays({"x": x}),
        lambda: icvar.ParticleBelief.from_states(np.stack([x[0], x[1] - origin], 1)),
    ):
        with pytest.warns(UserWarning, match="rounds states"):
            make()
        with jax.enable_x64(True), warnings.catch_warnings(action="error"):
            make()
    with warnings.catch_warnings(action="error"):
        icvar.beliefs_from_arrays(
            {
                "x": x - origin,
                "y": 0 * x + 0.1,
                "z": 1e6 + 1e5 * np.sin(np.arange(150)).reshape(3, 50),
            }
        )


@pytest.mark.parametrize("number", [2**40, 1e40])
def test_a_state_that_does_not_fit_is_refused(number):
    with pytest.raises(ValueError, match="too large"):
        icvar.ParticleBelief.from_states(np.array([0, number]))
