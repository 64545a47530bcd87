import gzip
import itertools
import tracemalloc

import chex
import jax
import numpy as np
import pytest
import scipy.sparse

import icvar_jax as icvar
from icvar_envs import Tiger
from tests.support import KEY, exact, keys, public_model, standard_error

CLEAN = """# A tiger behind one of two doors, café or not
discount: 0.95
values: reward
states: left right
actions: listen open-left open-right
observations: hear-left hear-right
start: uniform
T: * uniform
T: listen identity
O: * uniform
O: listen
0.85 0.15
0.15 0.85
R: * : * : * : * 10
R: listen : * : * : * -1
R: open-left : left : * : * -1e2
R: open-right : right : * : * -100
"""


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "model.pomdp"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return icvar.read_pomdp(path)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(" ", "\t"),
        CLEAN.replace("T:", "t:").replace("discount", "Discount").replace("uniform", "UNIFORM"),
        CLEAN.rstrip(),
        gzip.compress(CLEAN.encode()),
        CLEAN.replace(" -1", " - 1")
        .replace(" 0.", " + 0.")
        .replace("start: uniform", "start: + .5 .5"),
        CLEAN.replace("café", "a\x0cb\u2028c"),
    ],
    ids=itertools.count(),
)
def test_files_as_people_save_them(read, content):
    model, tiger = read(content), Tiger()
    for name in "transitions", "observations", "costs", "initial", "discount":
        np.testing.assert_allclose(getattr(model, name), getattr(tiger, name))
    assert model.action_names == tiger.action_names


def random_file(rng):
    """The text of a random model in a random mix of forms, and its dense tables."""
    A, S, Z = rng.integers(1, 5, 3)
    named = {axis: rng.random() < 0.5 for axis in "asz"}
    sizes = {"a": A, "s": S, "z": Z}
    tables = {"T": np.zeros((A, S, S)), "O": np.zeros((A, S, Z)), "R": np.zeros((A, S, S, Z))}
    axes = {"T": "ass", "O": "asz", "R": "assz"}

    def name(axis, i):
        return (
            "*"
            if i == slice(None)
            else f"{axis}{i}"
            if named[axis] and rng.random() < 0.7
            else str(i)
        )

    def numbers(values):
        return " ".join(format(v, rng.choice([".17g", ".16e", "+.16E"])) for v in np.ravel(values))

    def statement(kind, index, values, text=None):
        tables[kind][index] = values
        place = rng.choice([":", " : "]).join(map(name, axes[kind], index))
        gap = rng.choice([" ", "\n", " # why: 1\n"])
        body.append(f"{kind}: {place}{gap}{text or numbers(values)}")

    def somewhere(axes):
        return tuple(
            slice(None) if rng.random() < 0.3 else int(rng.integers(sizes[x])) for x in axes
        )

    body = []
    for kind in "TO":
        width = tables[kind].shape[-1]
        statement(kind, (slice(None),), 1 / width, "uniform")
        for form in rng.integers(0, 5, 5):
            row = rng.dirichlet(np.ones(width)) * (rng.random(width) < 0.7) + np.eye(width)[0] * 0.1
            row, index = row / row.sum(), somewhere("as")
            if form == 0:
                statement(kind, index[:1], rng.dirichlet(np.ones(width), S))
            elif form == 1:
                statement(kind, index, row)
            elif form == 2:
                statement(kind, (*index, slice(None)), 0)
                for j in np.flatnonzero(row):
                    statement(kind, (*index, j), row[j])
            elif form == 3 and width == S:
                statement(kind, index[:1], np.eye(S), "identity")
            else:
                statement(kind, index, 1 / width, "uniform")
    for given in rng.integers(2, 5, 6):
        statement("R", somewhere("assz"[:given]), rng.normal(size=(S, Z)[given - 2 :]))

    chosen = np.arange(S) <= rng.integers(S)
    listed = " ".join(name("s", i) for i in np.flatnonzero(chosen))
    vector = rng.dirichlet(np.ones(S))
    starts = [
        ("", np.ones(S)),
        ("start: uniform", np.ones(S)),
        (f"start:\n{numbers(vector)}", vector),
    ]
    starts += [(f"start: {name('s', S - 1)}", np.eye(S)[-1]), (f"start include: {listed}", chosen)]
    starts += [] if chosen.all() else [(f"start exclude: {listed}", ~chosen)]
    start, initial = starts[rng.integers(len(starts))]
    sign = rng.choice([1, -1])
    header = ["discount: 9e-1", f"values: {'cost' if sign == 1 else 'reward'}"]
    for word, axis in ("actions", "a"), ("states", "s"), ("observations", "z"):
        names = " ".join(f"{axis}{i}" for i in range(sizes[axis]))
        header.append(f"{word}: {names if named[axis] else sizes[axis]}")
    costs = sign * np.einsum("astz,atz->ast", tables["R"], tables["O"]) * (tables["T"] > 0)
    text = "\n".join([*rng.permutation(header), start, *body])
    return text, (tables["T"], tables["O"], costs, initial / initial.sum())


@pytest.mark.slow
def test_random_models_read_back(read):
    for seed in range(300):
        text, expected = random_file(np.random.default_rng(seed))
        model = read(text)
        found = model.transitions, model.observations, model.costs, model.initial
        chex.assert_trees_all_close(found, expected, rtol=1e-7, atol=1e-12, custom_message=text)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("T: listen", "T: lisen", "line 9: Unknown action 'lisen'. Did you mean 'listen'"),
        ("open-left : left", "open-left : 2", "line 16: Unknown state '2'"),
        ("0.85 0.15\n", "0.85\n", "line 12: Expected 4 number"),
        ("0.15 0.85", "-0.15 1.15", "line 13: The probability -0.15 is negative"),
        ("0.15 0.85", "0.25 0.85", "line 13: .*action 'listen', state 'right' sum to 1.1"),
        ("0.15 0.85", "0,15 0,85", "line 13: Expected a number"),
        ("values: reward\n", "", "line 7: The header has no `values:`"),
        ("start: uniform", "start: 0.2 0.2", "line 7: The initial probabilities sum to 0.4"),
        ("discount: 0.95", "discount: 2", "line 2: The discount must be in"),
        ("-100\n", "nan", "line 17: Expected a number"),
        (": * -100\n", ":", "line 17: The file ends"),
        ("T: * uniform", "", "action 'open-left', state 'left' sum to 0"),
        ("states: left right", "states: 99999999999", "over the limit of 50,000,000"),
        (CLEAN, "# nothing\n", "is empty"),
        (CLEAN, '<?xml version="1.0"?>\n<pomdpx version="1.0">', "not well-formed XML"),
        ("* -100", "* - - 100", "line 17: Expected a number"),
        ("O: * uniform", "O: * reset", "line 10: Expected a number"),
    ],
)
def test_refusals(read, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(CLEAN.replace(old, new))


def test_rounded_sums_are_normalised(read):
    model = read(CLEAN.replace("0.85 0.15\n", "0.666 0.333\n"))
    np.testing.assert_allclose(model.observations[0, 0], [2 / 3, 1 / 3])


def test_paint_is_refused():
    with pytest.raises(ValueError, match="action 'paint', state 'TERM' sum to 2"):
        public_model("paint.POMDP")


def small(body, states="1", actions="1", observations="1", values="cost"):
    sets = f"states: {states}\nactions: {actions}\nobservations: {observations}"
    return f"discount: 1\nvalues: {values}\n{sets}\n{body}"


def q_values(model, **settings):
    return exact(model, icvar.CategoricalBelief.initial(model), **settings).q_values.tolist()


@pytest.mark.smoke
def test_reset_rows_are_the_start_distribution(read):
    body = """start: 0.75 0.25
    T: stay identity  T: redo : * reset  O: * uniform
    R: stay : bad : * : * 7  R: redo : * : * : * 1.25"""
    model = read(small(body, "good bad", "stay redo"))
    assert model.transitions[1].tolist() == [[0.75, 0.25]] * 2
    assert q_values(model, alpha=0.5, horizon=2) == [3, 2.5]


def test_a_sign_apart_from_its_number_and_as_a_name(read):
    body = "start: -  T: * identity  O: * : * : + 1  R: * : - : * : + - 1"
    model = read(small(body, "+ -", observations="+ -", values="reward"))
    assert q_values(model, alpha=1, horizon=2) == [2]


@pytest.mark.smoke
def test_a_cost_that_depends_on_the_observation_keeps_its_tail(read):
    body = """T: * identity  O: * uniform
    R: safe : * : * : * 1  R: bet : * : * : win -100  R: bet : * : * : lose 100"""
    model = read(small(body, actions="safe bet", observations="win lose"))
    assert q_values(model, alpha=1, horizon=1) == [1, 0] and model.cost_range == (-100, 100)
    planner = icvar.SparseSampling(alpha=1, horizon=1, cost_alpha=0.1)
    for world in model, model.replace(discount=0.5):
        assert q_values(world, alpha=1, horizon=1, cost_alpha=0.1) == [1, 100]
        for belief in icvar.CategoricalBelief([1]), icvar.ParticleBelief.initial(KEY, model, 100):
            np.testing.assert_allclose(planner.plan(KEY, world, belief).q_values, [1, 100], 1e-5)


@pytest.mark.slow
def test_a_large_sparse_model_never_becomes_dense(read):
    body = "T: * uniform  T: * : * : * 0  T: * : * : 0 1  T: 3 : 7 uniform  O: * : * : 0 1"
    tracemalloc.start()
    model = read(small(f"{body}  R: 2 : * : * : * 1", 12545, 13, 2)).replace(discount=0.5)
    rows = icvar.sweep(model, icvar.Exact(alpha=0.5, horizon=2), {"seed": [0]})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e8  # One dense matrix takes 1.3e9.
    assert [row["q.2"] for row in rows] == [pytest.approx(1)]
    planner = icvar.SparseSampling(alpha=0.5, horizon=2, num_branches=4)
    found = planner.plan(KEY, model, icvar.CategoricalBelief.initial(model)).q_values
    np.testing.assert_allclose(found, np.eye(13)[2], 1e-3)
    with pytest.raises(ValueError, match="dense table"):
        _ = model.transitions
    with pytest.raises(ValueError, match="over the limit of 50,000,000"):
        read(small("T: * uniform  O: * uniform", 12545, 13))


@pytest.mark.smoke
def test_sparse_matrices_and_rows_of_unequal_length():
    moves = np.array([[[0.2, 0.3, 0.5], [0, 0, 1], [0.6, 0, 0.4]], np.eye(3)])
    costs = np.arange(18).reshape(2, 3, 3)
    model = icvar.TabularPOMDP(
        list(map(scipy.sparse.csr_array, moves)), np.ones((2, 3, 1)), costs, 1
    )
    np.testing.assert_allclose(model.transitions, moves)
    uniform = (np.arange(1000) + 0.5) / 1000
    for action, state in np.ndindex(2, 3):
        moved, cost = jax.vmap(model.step, (0, None, None))(uniform, state, action)
        np.testing.assert_allclose(np.bincount(moved, minlength=3) / 1000, moves[action, state])
        np.testing.assert_array_equal(cost, costs[action, state, moved])


def test_sparse_costs():
    moves, costs = np.full((2, 2, 2), 0.5), np.array([[[0, 1], [2, 0]], [[3, 4], [0, 0]]])
    sparse, seen = list(map(scipy.sparse.csr_array, costs)), np.ones((2, 2, 1))
    np.testing.assert_array_equal(icvar.TabularPOMDP(moves, seen, sparse, 1).costs, costs)
    with pytest.raises(ValueError, match="costs must have shape"):
        icvar.TabularPOMDP(moves, seen, [sparse[0], scipy.sparse.eye_array(3)], 1)


def test_a_cut_gzip_file_is_named(read):
    with pytest.raises(ValueError, match="not a whole gzip"):
        read(gzip.compress(CLEAN.encode())[:-20])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("baseball.POMDP.gz", (6, 7681, 9)),
        ("drive_boston.pomdp.gz", (12, 2228, 2)),
        ("shopping_2.pomdp", (6, 16, 4)),
    ],
)
@pytest.mark.optimised
def test_sparse_sampling_runs_on_public_files(name, shape):
    model = public_model(name)
    assert model.observations.shape == shape
    planner = icvar.SparseSampling(alpha=1, horizon=2, num_branches=32)
    belief = icvar.CategoricalBelief.initial(model)
    found = np.array([planner.plan(key, model, belief).q_values for key in keys(10)])
    error = abs(found.mean(0) - q_values(model, alpha=1, horizon=2))
    assert (error < 4.5 * standard_error(found) + 1e-4 * abs(found).max()).all()
