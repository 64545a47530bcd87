import itertools

import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import Tiger
from tests.support import public_model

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


def test_random_models_read_back(read):
    for seed in range(300):
        text, expected = random_file(np.random.default_rng(seed))
        model = read(text)
        found = model.transitions, model.observations, model.costs, model.initial
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-12, err_msg=text)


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
