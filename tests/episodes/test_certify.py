"""Verdicts on policies whose figures are known exactly."""

import json

import jax
import numpy as np
import pytest
from scipy import stats

import icvar_jax as icvar
from icvar_envs import Tiger
from icvar_jax.episodes import compare
from tests.agents.test_live import FIXTURES, Cart, homeward
from tests.solving.test_stages import BRIDGE, FORD, always, river
from tests.solving.test_true_certificates import short
from tests.support import KEY, run_command


def verdict(action=FORD, key=KEY, **settings):
    return icvar.certify(key, river(), always(action), num_steps=2, progress=False, **settings)


@pytest.mark.parametrize(
    ("name", "truth", "limit"),
    [
        ("soaking", 0.2, float),
        ("soaking", 0.2, icvar.Budget),
        ("mean", 2, float),
        ("cvar", 4, float),
    ],
)
def test_each_kind_of_limit_holds_above_the_truth_and_is_broken_below_it(name, truth, limit):
    above, below = (verdict(limits={name: limit(x * truth)}, report_alpha=0.5) for x in (1.3, 0.7))
    assert above and above[name].holds and truth < above[name].bound and not above.broken
    assert not below and not below[name].holds and below.broken == (name,)
    assert "clearly broken" in repr(below) and "Certified" in above._repr_html_()


def test_it_plays_more_the_closer_the_limit_is_and_says_when_it_cannot_tell():
    counts = [verdict(limits={"soaking": x})["soaking"].num_episodes for x in (0.9, 0.25, 0.215)]
    assert counts[0] == 100 < counts[1] < counts[2]
    tied = verdict(limits={"soaking": 0.2}, effort=0.01)
    assert not tied.holds and not tied.broken and "too close to tell" in repr(tied)
    assert 1000 <= len(tied.episodes.returns) <= 1250
    assert len(verdict(limits={"soaking": 0.2}, seconds=1e-6).episodes.returns) == 100


def test_stopping_at_the_first_clear_look_keeps_the_confidence(monkeypatch):
    """The limit is just under the truth, and coin tosses stand in for episodes."""
    rng, example = np.random.default_rng(0), verdict(limits={"soaking": 0.9}).episodes

    def tossed(key, game, count, **_):
        rows = rng.integers(100, size=count)
        run = jax.tree.map(lambda x: x[rows] if np.ndim(x) else x, example)
        return run.replace(events={"soaking": rng.random(count) < 0.2})

    monkeypatch.setattr(compare, "played", tossed)
    found = [verdict(limits={"soaking": 0.1999}, effort=0.2).holds for _ in range(100)]
    assert sum(found) <= stats.binom.ppf(0.9, 100, 0.05)


def test_ctrl_c_gives_the_verdict_so_far(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(compare, "extended", interrupt)
    assert verdict(limits={"soaking": 0.21})["soaking"].num_episodes == 100


def test_the_verdict_is_about_the_world_and_its_agent_is_the_one_that_was_judged():
    settings = {"limits": {"off": 0.3}, "num_steps": 8, "num_filter_particles": 256}
    assert not icvar.certify(KEY, Cart(), homeward, world=Cart(bias=3), **settings)
    found = icvar.certify(KEY, Cart(bias=3), homeward, **settings)
    agent = found.agent(KEY)
    with pytest.raises(ValueError, match="covers 8 steps"):
        for _ in range(9):
            agent.act(), agent.observe(3.0)
    assert agent.belief.num_particles == 256


def test_an_edit_of_the_policy_ends_its_agent():
    chosen = [BRIDGE]
    found = icvar.certify(KEY, river(), lambda *_: chosen[0], limits={"soaking": 0.5}, num_steps=2)
    agent = found.agent(KEY)
    chosen[0] = FORD
    with pytest.raises(ValueError, match=r"Since the verdict, the code of agent\.policy"):
        agent.act()


def test_without_a_length_a_late_event_is_waited_for():
    moves = np.eye(53, k=1)[None]  # The event comes at step 51, long after the discount has faded.
    moves[0, 52, 52] = 1
    model = short(moves, discount=0.5)
    assert icvar.certify(KEY, model, always(0), limits={"hit": 0.1}, num_steps=7)
    found = icvar.certify(KEY, model, always(0), limits={"hit": 0.1})
    assert found.broken == ("hit",) and not found.episodes.out_of_steps.any()


def test_a_solution_keeps_its_length():
    solution = icvar.Solution.load(FIXTURES / "solution_v1.npz", Tiger())
    found = icvar.certify(KEY, Tiger(), solution, limits={"mean": 100})
    assert found.holds and found.num_steps == solution.num_steps
    assert not icvar.certify(
        KEY, Tiger(), solution, limits={"mean": 100}, world=Tiger(accuracy=0.15)
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"limits": {}}, "nothing to certify"),
        ({"limits": {"soaknig": 0.1}}, "Did you mean 'soaking'"),
        ({"limits": {"soaking": 1e-7}}, "too small to certify"),
        ({"limits": {"soaking": 0.1}, "seconds": 0}, "seconds must be"),
        ({"limits": {"soaking": 0.1}, "effort": -1}, "effort must be"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(ValueError, match=message):
        verdict(**settings)


def test_the_command_exits_by_its_verdict():
    line = "certify tests.solving.test_stages:river --steps 2 --limit soaking=0.1 --json --policy"
    safe, risky = (run_command(f"{line} {action}") for action in (BRIDGE, FORD))
    assert (safe.exit_code, risky.exit_code) == (0, 1), safe.output
    assert json.loads(safe.stdout)["certificate"]["soaking"]["holds"]
    assert json.loads(risky.stdout)["broken"] == ["soaking"]
    line = f"tiger --policy {FIXTURES}/solution_v1.npz --world-set accuracy=0.15 --json"
    assert run_command(f"certify {line} --limit mean=100").exit_code == 1
    assert json.loads(run_command(f"episodes {line}").stdout)["mean"]["low"] > 300
