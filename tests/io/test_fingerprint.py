import dataclasses
import enum
import functools
import json
import sys
import threading
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import LaserTag, RockSample, Tiger
from icvar_jax.core.fingerprint import fingerprint
from icvar_jax.core.frozen import arguments, with_fields
from icvar_jax.io.runs import run_rows
from icvar_jax.io.sameness import change_between
from tests.support import KEY, ROOT, Walk, random_tabular, run_python

FEE = 1.0


class Mode(enum.Enum):
    SLOW, FAST = 1, 2


class Pair(NamedTuple):
    left: float
    right: float


class Table:
    def __init__(self, entries):
        self.entries = entries

    def __call__(self, key, belief, step):
        return self.entries[step]


class Bag(Walk):
    type: object = None


def change(old, new):
    return change_between({"x": old}, {"x": new})


def closure(n):
    return lambda key, belief, step: n


def local_model(n):
    class Local(Walk):
        def step(self, noise, state, action):
            return super().step(noise, state, n * action)

    return Local()


def written(source):
    namespace = {"Walk": Walk, "jnp": jnp, "__name__": "__main__"}
    exec(source, namespace)
    return namespace["x"]


# Each makes a new object from 0 or 1.
MAKERS = {
    "partial": lambda n: functools.partial(max, n),
    "keyword": lambda n: functools.partial(closure, n=n),
    "closure": closure,
    "default": lambda n: lambda step, n=n: step + n,
    "jitted closure": lambda n: jax.jit(closure(n)),
    "mapped closure": lambda n: jax.vmap(closure(n)),
    "installed function": lambda n: (jnp.sin, jnp.cos)[n],
    "ufunc": lambda n: (np.add, np.subtract)[n],
    "callable object": lambda n: Table([0, n]),
    "bound method": lambda n: Table([0, n]).__call__,
    "class that closes over": local_model,
    "constant in code": lambda n: written(f"x = lambda step: step + {n}"),
    "keyword in code": lambda n: written(f"x = lambda y: jnp.clip(y, {('min', 'max')[n]}=0)"),
    "helper": lambda n: written(f"def f(k): return k and f(k - 1) + {n}\nx = lambda: f(3)"),
    "class constant": lambda n: written(f"class W(Walk): actions = (0, {n})\nx = W()"),
    "property": lambda n: written(f"class W(Walk): z = property(lambda _: {n})\nx = W()"),
    "new entry": lambda n: Bag(type={"fuel": 1.0} | {"tax": None} if n else {"fuel": 1.0}),
    "kind of key": lambda n: {(1, "1")[n]: 0},
    "long tuple": lambda n: Bag(type=(0,) * 500 + (n,)),
    "long range": lambda n: range(10**9 + n),
    "large whole numbers": lambda n: np.full(100, 2**40) + n,
    "fine floats": lambda n: np.ones(100) + 1e-12 * n,
    "tiny floats": lambda n: 1e-30 * n,
    "shape": lambda n: np.zeros(((100, 2), (2, 100))[n]),
    "infinity": lambda n: (np.inf, -np.inf)[n],
    "key": jax.random.key,
    "set": lambda n: {"a", "b", n},
    "enum": lambda n: list(Mode)[n],
    "named tuple": lambda n: Pair(0, n),
    "dataclass": lambda n: dataclasses.make_dataclass("Sizes", ["n"])(n),
    "rare transition": lambda n: Tiger(accuracy=1 - 1e-12 * (1 + n)),
    "depth": lambda n: icvar.SparseSampling(leaf_value=closure(0), depth=1 + n),
    "baseline": lambda n: icvar.baselines.PFTDPW(rollout_policy=closure(n)),
}


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_it_tells_apart_what_differs_and_nothing_else(make):
    assert change(make(0), make(0)) is None
    assert change(make(0), make(1)) and change(make(1), make(0))


def all_of():
    return json.dumps(fingerprint({name: make(1) for name, make in MAKERS.items()}))


@pytest.mark.slow
def test_another_process_finds_the_same():
    theirs = run_python("from tests.io.test_fingerprint import all_of; print(all_of())")
    assert theirs.strip() == all_of() and "unknown" not in theirs


@pytest.mark.parametrize(
    "thing",
    [
        LaserTag(),
        RockSample(rocks=[(k, k) for k in range(3)], num_rocks=3),
        Bag(type={"table": np.arange(300.0), "pair": Pair(1.0, 2.0), "long": tuple(range(99))}),
        icvar.PFTDPW(risk=icvar.JointCVaR(0.2, 0.5), action_widening=(2, 0.5)),
    ],
    ids=lambda x: type(x).__name__,
)
def test_any_change_to_any_leaf_or_static_field_shows(thing):
    rng = np.random.default_rng(0)

    def nudged(x):
        if isinstance(x, str | bool | int):
            return x + "!" if isinstance(x, str) else x + 1
        x = np.array(x, float)
        place = rng.integers(x.size)
        x.flat[place] = np.nextafter(x.flat[place], np.inf)
        return x

    for name, value in arguments(thing).items():
        leaves, structure = jax.tree.flatten(value)
        changed = [[*leaves[:k], nudged(x), *leaves[k + 1 :]] for k, x in enumerate(leaves)]
        for new in [structure.unflatten(x) for x in changed] or [1]:
            assert f"x.{name}" in change(thing, with_fields(thing, **{name: new}))


def test_a_table_is_the_same_after_it_is_normalised_again():
    for seed in range(10):
        model = random_tabular(seed, states=12)
        assert change(model, model.replace(discount=0.9)) is None
        costs = model.costs
        costs.flat[seed] += 1e-9
        assert "x.costs" in change(model, model.replace(costs=costs))


def test_comments_docstrings_and_drawing_do_not_count():
    plain = "class W(Walk):\n def events(self, *_):\n  return {'a': 1}\n"
    worded = plain.replace("  return", "  'Words.'\n\n  # More.\n  return")
    worded += " def draw(self, ax): pass\n"
    assert change(written(plain + "x = W()"), written(worded + "x = W()")) is None


def run(path, **config):
    return [row["value"] for row in run_rows(path, config, 1, lambda i: {"value": FEE}, False)]


def test_a_file_knows_a_global_that_a_function_reads(tmp_path, monkeypatch):
    path, policy = tmp_path / "rows", lambda: FEE
    assert run(path, policy=policy) == run(path, policy=policy) == [1]
    monkeypatch.setattr(sys.modules[__name__], "FEE", 2.0)
    with pytest.raises(ValueError, match=r"code of policy.*ICVAR_TRUST_CODE"):
        run(path, policy=policy)
    monkeypatch.setenv("ICVAR_TRUST_CODE", "1")
    assert run(path, policy=policy) == [1]
    with pytest.raises(ValueError, match="size was None"):
        run(path, policy=policy, size=2)


@pytest.mark.parametrize("wrap", [closure, lambda x: Bag(type=[x] * 100)])
def test_what_cannot_be_identified_is_not_the_same(tmp_path, wrap):
    assert run(tmp_path / "rows", policy=wrap(threading.Lock())) == [1]
    with pytest.raises(ValueError, match="cannot be identified"):
        run(tmp_path / "rows", policy=wrap(threading.Lock()))


@pytest.mark.parametrize("age", ["release", "Python"])
def test_a_file_whose_code_cannot_be_compared_resumes_with_a_warning(tmp_path, age):
    run(path := tmp_path / "rows", policy=closure(0), prices={"fuel": 1})
    header, row = map(json.loads, path.read_text().splitlines())
    header.pop("fingerprint") if age == "release" else header["fingerprint"].update(python="3.2")
    path.write_text(f"{json.dumps(header)}\n{json.dumps(row | {'value': 7})}\n")
    with pytest.warns(UserWarning, match=f"{age}.*cannot be checked"):
        assert run(path, policy=closure(0), prices={"fuel": 1}, added_later=None) == [7]
        for other in {"prices": {"fuel": 1, "tax": 2}}, {"prices": {"fuel": 1}, "depth": 1}:
            with pytest.raises(ValueError, match=r"prices\.tax|depth"):
                run(path, policy=closure(0), **other)


def test_a_frontier_knows_its_depth_and_its_policies(tmp_path):
    def frontier(action=0, **settings):
        settings |= {"planners": {"mine": closure(action)}, "num_episodes": 2, "num_steps": 2}
        return list(icvar.frontier(KEY, Tiger(), path=tmp_path / "rows", **settings))

    assert frontier() == frontier()
    for settings, cause in ({"depth": 1}, "depth"), ({"action": 1}, "planners"):
        with pytest.raises(ValueError, match=cause):
            frontier(**settings)


@pytest.mark.slow
def test_a_value_and_its_policy_know_their_model(tmp_path):
    value = icvar.StateValue.load(ROOT / "tests/fixtures/state_network_v1.npz", Walk())
    value.replace(model=local_model(1)).save(path := tmp_path / "value.npz")
    assert icvar.StateValue.load(path, local_model(1)).horizon == value.horizon
    with pytest.raises(ValueError, match=r"code of model\.step"):
        icvar.StateValue.load(path, local_model(2))
    policy, belief = icvar.fit_state_value(KEY, Tiger()).policy, icvar.CategoricalBelief([1, 1])
    for use in (
        lambda model: icvar.run_episodes(KEY, model, policy, num_steps=2),
        lambda model: icvar.Exact(horizon=1).evaluate(model, belief, policy),
    ):
        with pytest.warns(UserWarning, match=r"policy was made for another.*discount"):
            use(Tiger(discount=0.5))
