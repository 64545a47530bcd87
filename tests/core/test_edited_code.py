"""Results follow the user's code as it is now, as after an edit in a notebook."""

import collections
import dataclasses
import importlib
import multiprocessing
import os
import sys
import types
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import icvar_jax as icvar
from icvar_envs import Tiger
from icvar_jax.core.identity import identity
from tests.support import KEY

PLANNER = icvar.SparseSampling(horizon=1, num_branches=1)
TOLL = 1.0


class Bridge(icvar.Model):
    """One step. Action 0 pays the toll, and action 1 pays to go round."""

    detour: float = 5.0
    discount: float = 0.9
    actions, cost_range = (0, 1), (0.0, 100.0)

    def initial_state(self, key):
        return jnp.array(False)

    def step(self, key, state, action):
        return jnp.array(True), jnp.where(action == 0, self.toll(), self.detour)

    def toll(self):
        return TOLL

    def observe(self, key, state, action):
        return 0

    def observation_log_prob(self, observation, state, action):
        return 0.0

    def is_terminal(self, state):
        return state

    def events(self, state, action, next_state):
        return {"paid": action == 0}


def notebook(setup, toll):
    """Its namespace, in which `Mine` is a bridge with that toll."""
    space = {"__name__": "__main__", "Bridge": Bridge, "jax": jax, "jnp": jnp, "np": np, "pd": pd}
    space |= {"collections": collections, "dataclasses": dataclasses, "os": os, "types": types}
    exec(f"{setup}\nclass Mine(Bridge):\n    def toll(self):\n        return {toll}", space)
    return space


def toll_in_a_plan(model):
    belief = icvar.ParticleBelief.from_states(np.zeros(2, bool))
    return float(PLANNER.plan(KEY, model, belief).q_values[0])


def raise_the_toll(monkeypatch):
    monkeypatch.setitem(globals(), "TOLL", 100.0)


RECORD = "@dataclasses.dataclass{}\nclass Fees:\n    car: float = 1.0\n"
EDITS = {
    "a global": ("x = 1.0", "x", "x = 9.0"),
    "a method": ("", "1.0", "Mine.toll = lambda self: 9.0"),
    "a new member": ("", "getattr(self, 'x', 1.0)", "Mine.x = 9.0"),
    "a helper": ("def f(): return 1.0", "f()", "def f(): return 9.0"),
    "autoreload": ("def f(): return 1.0", "f()", "f.__code__ = (lambda: 9.0).__code__"),
    "a default": ("def f(x=1.0): return x", "f()", "f.__defaults__ = (9.0,)"),
    "a closure": ("f = (lambda x: lambda: x)(1.0)", "f()", "f.__closure__[0].cell_contents = 9.0"),
    "under the user's jit": ("x = 1.0\nf = jax.jit(lambda: x); f()", "f()", "x = 9.0"),
    "under a cond": ("x = 1.0\nf = lambda: x", "jax.lax.cond(True, f, f)", "x = 9.0"),
    "a nested dict": ("x = {'a': [1.0]}", "x['a'][0]", "x['a'][0] = 9.0"),
    "an array": ("x = np.ones(3)", "x[1]", "x[1] = 9.0"),
    "a long view": ("y = np.ones((99, 99)); x = y.T[::2]", "x[1, 1]", "y[1, 2] = 9.0"),
    "a namespace": ("x = types.SimpleNamespace(a=1.0)", "x.a", "x.a = 9.0"),
    "a record": (RECORD.format("") + "x = Fees()", "x.car", "x.car = 9.0"),
    "slots": (RECORD.format("(slots=True)") + "x = Fees()", "x.car", "x.car = 9.0"),
    "no field": (RECORD.format("") + "x = Fees(); x.van = 1.0", "x.van", "x.van = 9.0"),
    "an operator": ("class A:\n __neg__ = lambda _: 1.0", "-A()", "A.__neg__ = lambda _: 9.0"),
    "a defaultdict": ("x = collections.defaultdict(float, a=1.0)", "x['a']", "x['a'] = 9.0"),
    "a DataFrame": ("x = pd.DataFrame({'a': [1.0]})", "x.a[0]", "x.loc[0, 'a'] = 9.0"),
    "by its name": ("x = 1.0", "globals()['x']", "x = 9.0"),
    "a module that is passed": (
        "m = types.ModuleType('fees'); m.x = 1.0\ndef f(given): return given.x",
        "f(m)",
        "m.x = 9.0",
    ),
    "the environment": ("", "float(os.environ.get('TOLL', 1))", "os.environ['TOLL'] = '9'"),
}


@pytest.mark.parametrize("case", EDITS)
def test_a_plan_follows_an_edit(case, monkeypatch):
    monkeypatch.setenv("TOLL", "1")
    setup, toll, edit = EDITS[case]
    model = (space := notebook(setup, toll))["Mine"]()
    assert toll_in_a_plan(model) == 1
    exec(edit, space)
    assert toll_in_a_plan(model) == 9


@pytest.mark.parametrize("case", EDITS)
def test_a_saved_value_names_the_code_that_it_was_made_for(case, monkeypatch, tmp_path):
    monkeypatch.setenv("TOLL", "1")
    setup, toll, edit = EDITS[case]
    model, path = (space := notebook(setup, toll))["Mine"](), tmp_path / "value.npz"
    value = icvar.StateValue(model, None, None, 0.0, jnp.arange(2), {})
    exec(edit, space)
    value.save(path)
    with pytest.raises(ValueError, match="made for another problem: the code of"):
        icvar.StateValue.load(path, model)
    with pytest.raises(ValueError, match="made for another problem"):
        belief = icvar.ParticleBelief.from_states(np.zeros(2, bool))
        PLANNER.replace(leaf_value=value).plan(KEY, model, belief)


@pytest.mark.parametrize(
    ("setup", "count", "reset"),
    [
        ("log = []", "log.append(1)", "log.clear()"),
        ("log = collections.Counter()", "log.update('a')", "log.clear()"),
        ("log = np.zeros(1)", "np.add.at(log, 0, 1)", "log[0] = 0"),
        ("log = {'n': 0}", "log.update(n=log['n'] + 1)", "log['n'] = 0"),
    ],
)
def test_what_tracing_changes_is_no_edit_and_a_parameter_compiles_nothing(setup, count, reset):
    space = notebook(f"{setup}\nx = 1.0", f"{count} or x")
    toll_in_a_plan(space["Mine"]())
    exec(reset, space)
    before, made_for = repr(space["log"]), identity(space["Mine"]())
    assert toll_in_a_plan(space["Mine"](detour=7.0)) == 1 and repr(space["log"]) == before
    space["x"] = 9.0
    assert toll_in_a_plan(space["Mine"]()) == 9 and identity(space["Mine"]()) != made_for


def test_a_count_beside_a_setting_hides_no_edit_of_that():
    space = notebook("x = {'calls': 0, 'toll': 1.0}", "x.update(calls=x['calls'] + 1) or x['toll']")
    assert [toll_in_a_plan(space["Mine"]()) for _ in range(2)] == [1, 1]
    space["x"]["toll"] = 9.0
    assert toll_in_a_plan(space["Mine"]()) == 9


def test_a_web_of_objects_is_read_in_time():
    nodes = [types.SimpleNamespace(weight=1.0) for _ in range(12)]
    for node in nodes:
        node.others = list(nodes)
    model = type("Web", (Bridge,), {"toll": lambda self: nodes[0].weight})()
    before = identity(model)
    nodes[11].weight = 2.0
    assert identity(model) != before


def test_episodes_filters_and_fits_follow_the_model_and_the_policy(monkeypatch):
    class Rule:
        action = 0

        def __call__(self, key, belief, step):
            return self.action

    def figures():
        sizes = {"num_episodes": 2, "num_steps": 1, "num_filter_particles": 2}
        belief = icvar.ParticleBelief.initial(KEY, Bridge(), 2)
        played = icvar.run_episodes(KEY, Bridge(), rule, **sizes).returns[0]
        valued = icvar.evaluate_policy(KEY, Bridge(), belief, rule, horizon=1)
        return played, valued, belief.sample_successor(KEY, Bridge(), 0)[1]

    rule = Rule()
    assert figures() == (1, 1, 1)
    raise_the_toll(monkeypatch)
    assert figures() == (100, 100, 100)
    rule.action = 1
    assert figures() == (5, 5, 100)


def test_a_member_set_on_one_of_our_models_counts(monkeypatch):
    belief = icvar.ParticleBelief.initial(KEY, Tiger(), 2)
    assert identity(Tiger()) is None and belief.sample_successor(KEY, Tiger(), 0)[1] == 1
    monkeypatch.setattr(icvar.TabularPOMDP, "step", lambda self, noise, state, action: (state, 9.0))
    assert belief.sample_successor(KEY, Tiger(), 0)[1] == 9


def swept(model, **settings):
    """The value, or None if the file is refused."""
    try:
        (row,) = icvar.sweep(model, PLANNER, {"seed": [0]}, progress=False, **settings)
    except ValueError as error:
        assert "another configuration" in str(error)
        return None
    return row["value"]


def test_a_results_file_holds_the_rows_of_the_code_that_it_names(monkeypatch, tmp_path):
    assert swept(Bridge(), path=tmp_path / "cheap.jsonl") == 1
    raise_the_toll(monkeypatch)
    assert swept(Bridge(), path=tmp_path / "dear.jsonl") == 5
    assert swept(Bridge(), path=tmp_path / "cheap.jsonl") is None


def test_a_picture_counts_only_if_the_model_uses_it(tmp_path):
    def bridge(toll, where):
        return type("Mine", (notebook("", toll)["Mine"],), {"positions": where})()

    for toll, again in ("self.positions[0]", None), ("1.0", 1):
        path = tmp_path / f"{again}.jsonl"
        assert swept(bridge(toll, (1.0,)), path=path) == 1
        assert swept(bridge(toll, (9.0,)), path=path) == again


IMPORTS = {
    "dotted": "import town.prices\ndef toll(self):\n    return town.prices.TOLL\n",
    "inside": "def toll(self):\n    from town.prices import TOLL\n    return TOLL\n",
    "relative": "def toll(self):\n    from . import prices\n    return prices.TOLL\n",
}


@pytest.fixture
def town(monkeypatch, tmp_path):
    """A bridge from the user's own package, which is imported anew."""
    (package := tmp_path / "town").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for name in "town", "town.prices", "town.bridge":
            sys.modules.pop(name, None)

    def bridge(source, toll):
        for name, text in {"__init__": "", "bridge": source, "prices": f"TOLL = {toll}"}.items():
            (package / f"{name}.py").write_text(text)
        forget()
        importlib.invalidate_caches()
        return type("Mine", (Bridge,), {"toll": importlib.import_module("town.bridge").toll})()

    yield bridge
    forget()


@pytest.mark.parametrize("case", IMPORTS)
def test_a_file_notices_a_change_in_the_users_own_package(case, town, tmp_path):
    found = [swept(town(IMPORTS[case], x), path=tmp_path / "rows.jsonl") for x in (1.0, 1.0, 9.0)]
    assert found == [1, 1, None]


@pytest.mark.slow
def test_a_worker_follows_every_edit(monkeypatch, town):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert swept(Bridge(), executor=pool) == 1
        raise_the_toll(monkeypatch)
        assert swept(Bridge(), executor=pool) == 5
        mine = notebook("", "2.0")["Mine"]
        assert swept(mine(), executor=pool) == 2
        del mine.toll
        assert swept(mine(), executor=pool) == 5
        model = town(IMPORTS["inside"], 1.0)
        assert swept(model, executor=pool) == 1
        sys.modules["town.prices"].TOLL = 3.0
        assert swept(model, executor=pool) == 3
        monkeypatch.setattr(icvar.TabularPOMDP, "events", lambda *_: {"seen": True})
        with pytest.raises(ValueError, match="worker has other code for TabularPOMDP"):
            icvar.sweep(Tiger(), PLANNER, {"seed": [0]}, executor=pool)


@pytest.mark.slow
def test_a_solution_is_of_the_code_that_it_was_solved_for(monkeypatch):
    def solved():
        return icvar.solve(KEY, Bridge(), limits={"paid": 0.01}, num_steps=1, effort=0.05)

    old = solved()
    assert old.summary["mean"].value > 4.9
    monkeypatch.setattr(Bridge, "events", lambda self, state, action, _: {"paid": action == 1})
    assert old.evaluate(KEY, 100).events["paid"].mean() > 0.9
    assert "has changed" in repr(old) and solved().summary["mean"].value < 1.1
    with pytest.raises(ValueError, match="Solve it again"):
        old.agent(KEY)
    raise_the_toll(monkeypatch)
    with pytest.raises(ValueError, match="Solve it again"):
        old.evaluate(KEY, 100)
