"""Files as other tools write them."""

import jax
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_jax.models.factored import flat
from icvar_jax.models.tabular import reader
from tests.support import KEY

LAMP = """<?xml version="1.0" encoding="ISO-8859-1"?>
<pomdpx version="1.0">
<Discount>0.9</Discount>
<Variable>
  <StateVar vnamePrev="lamp_0" vnameCurr="lamp_1"><NumValues>3</NumValues></StateVar>
  <ActionVar vname="move"><ValueEnum>wait répare</ValueEnum></ActionVar>
  <RewardVar vname="gain"/>
</Variable>
<InitialStateBelief><CondProb><Var>lamp_0</Var><Parent>null</Parent><Parameter>
  <Entry><Instance>-</Instance><ProbTable>1 0 0</ProbTable></Entry>
</Parameter></CondProb></InitialStateBelief>
<StateTransitionFunction><CondProb><Var>lamp_1</Var><Parent>move lamp_0</Parent><Parameter>
  <Entry><Instance>* - -</Instance><ProbTable>0 1 0  0 0 1  1 0 0</ProbTable></Entry>
</Parameter></CondProb></StateTransitionFunction>
<RewardFunction><Func><Var>gain</Var><Parent>move</Parent><Parameter>
  <Entry><Instance>-</Instance><ValueTable>-1 -3</ValueTable></Entry>
</Parameter></Func></RewardFunction>
</pomdpx>
"""
ENDS = "<TerminalState><Table><Vars>lamp_1</Vars><Instance>s2</Instance></Table></TerminalState>"


def read(tmp_path, text, name="lamp.pomdpx"):
    (path := tmp_path / name).write_text(text, "latin-1")
    return icvar.read_pomdp(path)


def with_elements(text):
    return LAMP.replace("</Discount>", f"</Discount>{text}")


@pytest.mark.parametrize(
    "text",
    [
        with_elements("<Horizon>12</Horizon><HasTerminal>true</HasTerminal>"),
        with_elements(f"<HasTerminal>False</HasTerminal>{ENDS}"),
        LAMP.replace("gain", "net gain"),
        f"<!-- second draft -->\n<!-- é -->\n{LAMP}",
    ],
    ids=["horizon", "no end", "space", "comment"],
)
def test_what_changes_nothing_is_passed_over(tmp_path, text):
    plain, found = read(tmp_path, LAMP), read(tmp_path, text)
    assert type(found) is type(plain) and found.action_names == ("wait", "répare")
    jax.tree.map(np.testing.assert_array_equal, found, plain)


@pytest.mark.parametrize("is_large", [False, True])
def test_a_terminal_state_ends_the_episode(tmp_path, monkeypatch, is_large):
    monkeypatch.setattr(flat, "MAX_STATES", 1 if is_large else 3)
    model = read(tmp_path, with_elements(ENDS))
    run = icvar.run_episodes(KEY, model, lambda *_: 0, num_episodes=2, num_filter_particles=2)
    assert run.lengths.tolist() == [2, 2] and run.returns == pytest.approx(1.9)
    if not is_large:
        belief = icvar.CategoricalBelief.initial(model)
        assert icvar.Exact(horizon=5).plan(KEY, model, belief).value == pytest.approx(1.9)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<NumValues>3</NumValues>", "<ValueEnum>3</ValueEnum>", "write <NumValues>3<"),
        ("move lamp_0", "move lamp_1", "lamp_1 is its own parent.* move, lamp_0"),
        ("</Discount>", "</Discount>" + ENDS.replace("s2", "s7"), "Unknown value of lamp_1 's7'"),
    ],
)
def test_a_slip_is_named(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, LAMP.replace(old, new))


def ring(states, seen):
    lines = ["discount: 0.95", "values: cost", f"states: {states}", "actions: 6"]
    lines += [f"observations: {seen}", "start include: 0", "R: * : * : * : * 1"]
    for s in range(states):
        lines += [f"T: * : {s} : {(s + 1) % states} 1", f"O: * : {s} : {s % seen} 1"]
    return "\n".join(lines)


def test_a_large_file_with_one_observation_a_state_is_read(tmp_path):
    model = read(tmp_path, ring(6000, 1500), "ring.pomdp")
    assert [model.observation_log_prob(z, 1507, 2) for z in (7, 8)] == [0, -np.inf]


def test_listed_observations_are_those_of_the_table(tmp_path, monkeypatch):
    text = ring(4, 7) + "\nO: 1 uniform\nO: 2 : 3\n0 .1 0 .2 .3 0 .4"
    dense = read(tmp_path, text, "ring.pomdp")
    monkeypatch.setattr(reader, "MAX_ENTRIES", 1)
    listed = read(tmp_path, text, "ring.pomdp")
    actions, states, seen = np.indices(dense.observations.shape).reshape(3, -1)
    found = np.exp(jax.vmap(listed.observation_log_prob)(seen, states, actions))
    np.testing.assert_allclose(found, dense.observations.ravel(), atol=1e-6)
    noise = np.random.default_rng(0).random(len(states))
    drawn = (jax.vmap(x.observe)(noise, states, actions) for x in (listed, dense))
    np.testing.assert_array_equal(*drawn)
    assert not isinstance(listed, icvar.TabularPOMDP) and icvar.check_model(listed) is None
