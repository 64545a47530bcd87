"""Building a system of parts, and its true steps."""

import io
import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import icvar_jax as icvar
from icvar_envs import Plant
from icvar_jax.core.fingerprint import fingerprint
from icvar_jax.models.components.structure import chance_down, is_down, structure_of
from icvar_jax.models.dynamics import advance, initial_states, perceive
from icvar_jax.models.naming import action_of, observation_of
from icvar_jax.models.noise import Seed
from tests.support import KEY
from tests.systems import random_pair

WEAR = np.array([[0.8, 0.2, 0], [0, 0.7, 0.3], [0, 0, 1]])
SEEN = np.array([[0.9, 0.1], [0.5, 0.5], [0.2, 0.8]])
NAMES = "good", "worn", "broken"
CSV = "state,good,worn,broken\ngood,0.8,0.2,0\nworn,0,0.7,0.3\nbroken,0,0,1\n"


def pump(wear=WEAR, seen=SEEN, **changes):
    settings = {"costs": {"repair": [5, 5, 9]}, "name": "pump"} | changes
    return icvar.Part(
        {"wait": wear, "inspect": wear, "repair": [1, 0, 0]}, {"inspect": seen}, **settings
    )


def read(text, **settings):
    return pd.read_csv(io.StringIO(text), **{"index_col": 0} | settings)


def random_group(rng, members):
    """A group, and a function that tells whether it works."""
    cuts = np.sort(rng.permutation(np.arange(1, len(members)))[: rng.integers(1, 4)])
    inner = [
        random_group(rng, x) if len(x) > 1 else (int(x[0]), lambda up, i=x[0]: up[i])
        for x in np.split(members, cuts)
    ]
    k = int(rng.integers(1, len(inner) + 1))
    return icvar.KOutOfN(k, [x for x, _ in inner]), lambda up: sum(f(up) for _, f in inner) >= k


@pytest.mark.parametrize("seed", range(4))
def test_nested_groups_are_down_as_often_as_enumeration_says(seed):
    rng = np.random.default_rng(seed)
    group, works = random_group(rng, rng.permutation(8)[:7])
    structure = structure_of(group, list("abcdefgh"))
    failed = np.array(list(itertools.product([False, True], repeat=8)))
    down = np.array([not works(~x) for x in failed])
    assert jax.jit(jax.vmap(lambda x: is_down(structure, x)))(failed).tolist() == down.tolist()
    chances = rng.random((3, 8)) * [[1], [0.1], [1e-3]]
    wanted = np.where(failed[:, None], chances, 1 - chances).prod(-1).T @ down
    np.testing.assert_allclose(jax.jit(lambda x: chance_down(structure, x))(chances), wanted, 1e-4)


def test_true_steps_and_readings_follow_the_flat_model():
    (model, flat), count = random_pair(0), 40_000
    seeds = Seed.from_key(KEY).spread(count).fork()
    states, action = initial_states(KEY, model, count), np.array([[1, 2]])
    moved, costs = jax.jit(advance)(model, seeds, states, action)
    seen = jax.jit(perceive)(model, seeds.named("seen"), moved, action).observation
    before, after = (np.asarray(x.conditions) @ [2, 1] for x in (states, moved))
    np.testing.assert_allclose(costs, flat.costs[5, before, after], 1e-5)
    wanted = flat.initial[:, None, None] * flat.transitions[5][..., None] * flat.observations[5]
    found = np.zeros_like(wanted)
    np.add.at(found, (before, after, np.asarray(seen) @ [3, 1]), 1)
    assert (np.abs(found - count * wanted) < 4.5 * np.sqrt(count * wanted) + 2).all()


@pytest.mark.slow
def test_it_passes_check_model():
    icvar.check_model(random_pair(1)[0])


@pytest.mark.parametrize(
    "frame",
    [
        read(CSV),
        read(CSV).iloc[::-1, [1, 2, 0]],
        read(CSV.replace("\nworn", "\n,,,\n Worn ") + ",,,\n"),
        read(CSV.replace("\n", ",\r\n")),
        read(CSV.replace(",", ";").replace(".", ","), sep=";", decimal=","),
        read(CSV).reset_index(drop=True),
        pd.DataFrame(WEAR),
        [read(CSV)],
    ],
)
def test_a_dataframe_gives_the_same_part_however_it_is_saved(frame):
    seen = pd.DataFrame(SEEN, NAMES, ["fine", "alarm"]).iloc[[2, 0, 1]]
    costs = {"repair": pd.Series({"broken": 9, "good": 5, "worn": 5})}
    found = pump(frame, seen, costs=costs, states=NAMES, initial={"worn": 1}, failed="Broken")
    models = (icvar.Components([x] * 2) for x in (found, pump(initial=[0, 1, 0])))
    ours, theirs = (fingerprint({"model": x}) for x in models)
    assert ours == theirs


def test_costs_may_be_a_column_or_a_frame_with_a_row_for_each_age():
    by_age = pd.DataFrame([[9, 5, 5], [8, 4, 3]], columns=NAMES[::-1])
    both = [[5, 5, 9], [3, 4, 8]]
    for costs, wanted in (by_age, both), (by_age[::-1], both), (by_age[:1].T, both[:1]):
        assert pump(costs={"repair": costs}, states=NAMES).costs["repair"].tolist() == wanted


def test_states_that_are_rated_by_numbers_are_known_by_those():
    ratings = pd.DataFrame(WEAR, [1, 2, 3], ["1", "2", "3"])
    assert pump(ratings, failed=[2, 3]).failed == ("2", "3")
    with pytest.raises(ValueError, match="no state 0"):
        pump(ratings, failed=[0])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pump(read(CSV.replace("0.7", "0.6"))), "'pump'.*'wait'.*'worn' sums to 0.9"),
        (lambda: pump([WEAR, WEAR * [1, 1, -1]]), "state '1', at age 1, has a negative"),
        (lambda: pump(WEAR.T), "transposing"),
        (lambda: pump(100 * WEAR), "sums to 100"),
        (lambda: pump(read(CSV.replace("worn,0,", "worn,,"))), "'worn' has a blank"),
        (lambda: pump(read(CSV, index_col=None)), "index_col=0"),
        (lambda: pump(read(CSV.replace(",", ";"))), "separator"),
        (lambda: pump(read(CSV.replace("\nworn", "\nwarn"))), "no row for the state 'worn'"),
        (lambda: pump(pd.concat({0: read(CSV)})), "one table for each age"),
        (lambda: pump(WEAR[:2]), r"\[3, 3\].*not \[2, 3\]"),
        (lambda: pump([[1, 0], [1]]), "rows of one length"),
        (lambda: pump(seen=SEEN.T), "observations of 'inspect'"),
        (lambda: pump(seen=lambda state: state), "only numbers"),
        (lambda: pump(costs={"repare": 1}), "Did you mean 'repair'"),
        (lambda: pump(costs={"repair": [1, np.nan, 1]}), "state '1' is blank"),
        (lambda: pump(costs={"repair": read("age,0,1,2\n0,1,1,1\n1,,,\n2,3,3,3")}), "is blank"),
        (lambda: pump(seen=read("state,fine,odd,bad\n0,1,,0\n1,1,,0\n2,0,,1")), "has a blank"),
        (lambda: pump(initial=[1, 1, 0]), "initial state: It sums to 2"),
        (lambda: pump(failed=["gone"]), "no state 'gone'"),
        (lambda: pump(age=-1), "its age"),
        (lambda: icvar.Part([WEAR, WEAR]), "dict by action"),
        (lambda: icvar.Components(pump()), "list of icvar.Part"),
        (lambda: icvar.Components([pump()], capacity={"wait": 1}), "action to limit"),
        (lambda: icvar.Components([pump()], capacity=0), "capacity must be"),
        (lambda: icvar.Components([pump()], visit_cost=-1), "visit_cost"),
        (lambda: icvar.Components([pump()], {"down": icvar.Series()}), "failures must be"),
        (lambda: icvar.Components([pump(), icvar.Part({"fix": [1], "wait": [1]})]), "put it first"),
        (lambda: icvar.Components([pump(np.eye(3))] * 200_000), "over the limit"),
        (lambda: icvar.Components([icvar.Part(dict.fromkeys("ab", np.eye(200)))] * 999), "entries"),
    ],
)
def test_a_bad_table_is_refused_by_its_part_and_row(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    ("name", "group", "message"),
    [
        (
            "down",
            icvar.Series([icvar.Parallel("ab"[i] for i in (0, 1)), "a"]),
            "'down'.*'a'.*twice",
        ),
        ("down", icvar.KOutOfN(3), "needs 3 members to work, and has 2"),
        ("down", icvar.Series([0, 2]), "from 0 to 1"),
        ("down", icvar.Series(["c"]), "Unknown part 'c'"),
        ("repair", icvar.Series(), "a name that no action has"),
    ],
)
def test_a_bad_failure_is_refused(name, group, message):
    with pytest.raises(ValueError, match=message):
        icvar.Components({"a": pump(), "b": pump()}, {name: icvar.Failure(group)})


@pytest.mark.parametrize(
    ("name", "cause"), [("observe", "would couple"), ("step", "only the tables")]
)
def test_what_would_spoil_the_exact_belief_is_refused_by_name(name, cause):
    with pytest.raises(TypeError, match=f"overrides {name}.*{cause}"):
        type("Alarmed", (icvar.Components,), {name: lambda *_: 0})


def test_parts_that_differ_only_in_their_start_are_one_kind():
    parts = [pump().replace(age=i, initial=np.eye(3)[i], name=f"p{i}") for i in range(3)]
    model = icvar.Components([*parts, pump(costs={"repair": 1})])
    assert model._tables.kinds.tolist() == [0, 0, 0, 1]
    assert model.part_names == ("p0", "p1", "p2", "pump")
    belief = icvar.ComponentBelief.initial(model)
    assert belief.ages.tolist() == [0, 1, 2, 0] and belief.part_chances(model).tolist() == [
        0,
        0,
        1,
        0,
    ]


def test_later_parts_wait_when_the_crew_is_full_and_that_is_an_event():
    fixed = icvar.Part({"wait": np.eye(3), "inspect": np.eye(3)}, initial=[0, 0, 1])
    parts = [fixed] + [pump(initial=[0, 0, 1])] * 3
    model = icvar.Components(parts, capacity={"repair": 2}, visit_cost=100)
    state = model.initial_state(KEY)
    for action, after, paid, is_over in (
        ([2] * 4, [2, 0, 0, 2], 118, True),
        ([2, 0, 0, 0], [2] * 4, 0, False),
    ):
        moved, cost = model.step(jnp.full(4, 0.5), state, jnp.array(action))
        assert moved.conditions.tolist() == after and cost == paid
        assert model.events(state, jnp.array(action), moved)["over_capacity"] == is_over
    assert np.isnan(model.step(jnp.full(4, 0.5), state, jnp.array([0, 0, 3, 0]))[1])


def test_actions_and_readings_may_be_named_and_are_checked():
    model = Plant(3, capacity=2)
    for given in (
        ["wait", "repair", 1],
        {"machine 1": "repair", "machine 2": 1},
        np.array([0.0, 2, 1]),
    ):
        assert action_of(model, given).tolist() == [0, 2, 1]
    assert observation_of(model, [None, 3, 4], False).tolist() == [4, 3, 4]
    for given, message in (
        ([1, 1, 1], "capacity of 2"),
        ([0, 3, 0], "0 to 2"),
        ("repair", "each of the 3"),
    ):
        with pytest.raises(ValueError, match=message):
            action_of(model, given)
    with pytest.raises(ValueError, match="from 0 to 3, or 4"):
        observation_of(model, [0, 5, 0], False)


def test_other_numbers_compile_nothing_and_are_another_problem():
    model, other = Plant(), Plant(wear=0.2, down_cost=1).replace(discount=0.9)
    chex.assert_trees_all_equal_structs(model, other)
    found = [
        fingerprint({"model": x}) for x in (model, Plant(), other, Plant(k=3), Plant(capacity=2))
    ]
    assert [x == found[0] for x in found] == [True, True, False, False, False]


def test_a_model_that_lists_thousands_of_actions_is_told_what_to_use():
    class Listed(icvar.Model):
        discount: float = 0.9
        actions = np.array(list(np.ndindex((3,) * 7)))

    with pytest.raises(ValueError, match=r"lists 2,187 actions.*icvar.Choices.*icvar.Components"):
        icvar.solve(KEY, Listed())
