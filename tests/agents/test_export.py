"""An exported agent, in a process that can import nothing but JAX and what JAX needs."""

import importlib.util
import json
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import IntegerLightDark, Tiger
from icvar_jax.agents import run_agent
from icvar_jax.agents.agent import Agent
from icvar_jax.agents.export import export_agent
from icvar_jax.agents.live import LiveAgent
from icvar_jax.planners.policy import as_policy
from tests.agents.test_live import FIXTURES, Sighted
from tests.support import KEY

ALONE = """
import importlib.util, json, sys

assert not any(map(importlib.util.find_spec, ["icvar_jax", "chex", "optax"]))
from run_agent import Agent

agent = Agent(seed=3)
for reading, override in json.load(sys.stdin):
    action = None if override == "first" else agent.act().item()
    agent.observe(reading, action=None if override == "first" else override)
    print(json.dumps([action, agent.log_likelihood]))
"""


def link_jax_into(folder):
    for name in "jax", "jaxlib", "ml_dtypes", "numpy", "opt_einsum", "scipy":
        (folder / name).symlink_to(Path(importlib.util.find_spec(name).origin).parent)


def jittery(key, belief, step):
    """It shows any difference in the filter or in the random numbers."""
    return jax.random.normal(key) / 10 - belief.weights @ belief.states


@pytest.mark.slow
@pytest.mark.smoke
def test_it_takes_our_actions_for_100_steps_without_our_package(tmp_path):
    agent = Agent(Sighted(), as_policy(jittery), 256, 2048)
    export_agent(tmp_path, agent, None)
    readings = np.random.default_rng(0).normal(size=100).tolist()
    turns = [
        (None if i % 9 == 4 else x, 0.5 if i % 7 == 3 else None) for i, x in enumerate(readings)
    ]
    live = LiveAgent(jax.random.key(3), agent)
    live.observe(0.4)
    wanted = [[None, live.log_likelihood]]
    for reading, override in turns:
        action = live.act().item()
        live.observe(reading, action=override)
        wanted.append([action, live.log_likelihood])
    given = json.dumps([(0.4, "first"), *turns])
    link_jax_into(tmp_path)
    isolated = [sys.executable, "-S", "-E", "-c", ALONE]  # It sees no installed package.
    found = subprocess.check_output(isolated, input=given, cwd=tmp_path, text=True)
    assert list(map(json.loads, found.splitlines())) == wanted


def test_a_mixture_keeps_its_draw_its_q_values_and_its_certificates_length(tmp_path):
    solution = icvar.Solution.load(FIXTURES / "certified_v1.npz", IntegerLightDark(start_limit=0))
    (tmp_path / "agent.policy").write_text("of an earlier export")
    solution.export(tmp_path)
    assert sorted(x.name for x in tmp_path.iterdir()) == ["exported.npz", "run_agent.py"]
    actions = set()
    for seed in range(8):
        ours, theirs = (
            solution.agent(jax.random.key(seed)),
            run_agent.Agent(seed, tmp_path / "exported.npz"),
        )
        assert ours.act() == theirs.act() and ours.q_values == pytest.approx(theirs.q_values)
        actions.add(int(ours.act()))
    assert len(actions) == 2
    for bad in np.nan, [1.0, 2.0], {"x": 1.0}:
        with pytest.raises(ValueError, match="needs these shapes and types"):
            theirs.observe(bad)
    with pytest.raises(ValueError, match="certificate covers"):
        for _ in range(2):
            theirs.observe(0.0), theirs.act()


class Pair(Sighted):
    """Its actions and its readings have fields."""

    actions, action_names = [{"push": 1.0, "beep": 0}, {"push": -1.0, "beep": 1}], None

    def step(self, key, state, action):
        return super().step(key, state, action["push"])

    def observe(self, key, state, action):
        return {"x": super().observe(key, state, action), "lamps": jnp.zeros(2, int)}

    def observation_log_prob(self, observation, state, action):
        return super().observation_log_prob(observation["x"], state, action)


@pytest.mark.slow
def test_a_verdicts_planner_is_exported_with_fields_by_name(tmp_path):
    planner, sizes = icvar.SparseSampling(horizon=1), {"num_filter_particles": 64, "num_steps": 2}
    found = icvar.certify(KEY, Pair(), planner, limits={"off": 0.9}, **sizes)
    found.export(tmp_path)
    for agent in found.agent(KEY), run_agent.Agent(0, tmp_path / "exported.npz"):
        agent.observe({"x": -2.0, "lamps": np.zeros(2, int)})
        assert agent.act() == {"push": 1, "beep": 0}


def test_alpha_vectors_give_the_value_and_the_policy_by_sarsops_rule(tmp_path):
    solution = icvar.Solution.load(FIXTURES / "solution_v1.npz", Tiger())
    solution.export(tmp_path)
    (group,) = ElementTree.parse(tmp_path / "agent.policy").getroot()
    rewards = np.array([x.text.split() for x in group], float)
    assert rewards.shape == (int(group.get("numVectors")), int(group.get("vectorLength")))
    assert (rewards @ [0.5, 0.5]).max() == pytest.approx(19.371, abs=0.03)
    for left in np.linspace(0.005, 0.995, 12):
        belief = icvar.CategoricalBelief([left, 1 - left])
        assert int(group[(rewards @ belief.probs).argmax()].get("action")) == solution(
            KEY, belief, 0
        )


def test_a_state_values_vectors_are_its_q_values():
    costs, actions = icvar.StateValue.load(FIXTURES / "state_table_v1.npz", Tiger()).alpha_vectors()
    later = -0.95 * 200  # With the tiger in view, each step earns 10.
    assert costs - later == pytest.approx(np.array([[1, 1], [100, -10], [-10, 100]]), abs=0.02)
    assert actions.tolist() == [0, 1, 2]


def test_a_users_own_script_is_not_overwritten(tmp_path):
    (tmp_path / "run_agent.py").write_text("mine")
    with pytest.raises(ValueError, match="exists and is not ours"):
        icvar.Solution.load(FIXTURES / "solution_v1.npz", Tiger()).export(tmp_path)
    assert [x.read_text() for x in tmp_path.iterdir()] == ["mine"]


def test_a_callback_is_refused_by_name(tmp_path):
    def talkative(key, belief, step):
        jax.debug.print("{}", step)
        return 0

    with pytest.raises(ValueError, match="cannot be exported"):
        export_agent(tmp_path / "agent", Agent(Tiger(), as_policy(talkative), None, None), None)
    assert not list(tmp_path.iterdir())
