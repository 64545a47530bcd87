import jax
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import Tiger
from icvar_jax.backend import cache
from icvar_jax.planners import base
from tests.support import KEY, Walk, run_python

PLANNER = icvar.SparseSampling(alpha=0.5, horizon=2, num_branches=4)
BELIEF = icvar.ParticleBelief.from_states({"x": [0.0, 1.0]})
TOLLS = np.zeros(100)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "folder", tmp_path)
    return tmp_path


def afresh(planner, model, belief=BELIEF):
    """As in a new process."""
    program = jax.jit(lambda *inputs: base._plan_remembered(*inputs))
    return program(planner, KEY, model, belief)


@pytest.mark.slow
@pytest.mark.smoke
def test_a_second_process_neither_traces_nor_compiles_the_plan(tmp_path):
    code = f"""
import os, jax, icvar_jax as icvar
from icvar_jax.planners import sparse
from icvar_envs import Tiger
assert jax.config.values["jax_compilation_cache_dir"] != {str(tmp_path)!r}
icvar.enable_compilation_cache({str(tmp_path)!r})
if os.environ["SECOND"]:
    sparse.q_values = None
found = icvar.{PLANNER!r}.plan(jax.random.key(0), Tiger(), icvar.CategoricalBelief.initial(Tiger()))
print(found.q_values.tolist(), found.action_names)
"""
    said = run_python(code, SECOND="")
    plans = sorted(tmp_path.glob("*remembered*"))
    assert run_python(code, SECOND="1") == said and sorted(tmp_path.glob("*remembered*")) == plans
    expected = PLANNER.plan(KEY, Tiger(), icvar.CategoricalBelief.initial(Tiger()))
    assert plans and said == f"{expected.q_values.tolist()} {expected.action_names}\n"


def test_a_change_in_what_the_model_reads_is_never_answered_from_the_cache(folder, monkeypatch):
    class Tolled(Walk):
        def step(self, noise, state, action):
            moved, cost = super().step(noise, state, action)
            return moved, cost + jax.numpy.asarray(TOLLS)[50 + 0 * action.astype(int)]

    planner = PLANNER.replace(horizon=1)
    before = afresh(planner, Tolled()).q_values
    monkeypatch.setitem(globals(), "TOLLS", np.eye(100)[50])
    assert afresh(planner, Tolled()).q_values == pytest.approx(before + 1)
    assert len(list(folder.iterdir())) == 2
    assert afresh(planner, Tolled(std=0.1)).q_values != pytest.approx(before + 1)
    assert len(list(folder.iterdir())) == 2  # A parameter is an input.


def test_a_damaged_trace_is_made_again(folder):
    expected = afresh(PLANNER, Walk()).q_values
    (path,) = folder.iterdir()
    path.write_bytes((whole := path.read_bytes())[:-9])
    assert afresh(PLANNER, Walk()).q_values.tolist() == expected.tolist()
    assert path.read_bytes().startswith(b"icvar-trace 1") and path.read_bytes() != whole[:-9]


def test_other_code_of_a_users_is_traced_every_time(folder):
    class Own(icvar.ParticleBelief):
        pass

    planner = PLANNER.replace(horizon=1)
    afresh(planner.replace(leaf_value=lambda *_: 1.0), Walk())
    afresh(planner, Walk(), Own(BELIEF.states, BELIEF.log_weights))
    jax.eval_shape(jax.vmap(planner.plan, (0, None, None)), jax.random.split(KEY), Walk(), BELIEF)
    assert not list(folder.iterdir())


@pytest.mark.slow
def test_a_search_and_a_tree_on_several_cores_are_kept_too(folder):
    search = icvar.PFTDPW(alpha=0.5, horizon=2, num_simulations=32)
    for planner in search, PLANNER.replace(horizon=3, num_branches=64):
        found, cache.folder = planner.plan(KEY, Walk(), BELIEF), None
        assert found.q_values == pytest.approx(planner.plan(KEY, Walk(), BELIEF).q_values)
        cache.folder = folder
    assert len(list(folder.iterdir())) == 2


def test_a_file_is_no_place_for_the_cache(tmp_path):
    (tmp_path / "notes").touch()
    with pytest.raises(ValueError, match="cannot be in"):
        icvar.enable_compilation_cache(tmp_path / "notes")
