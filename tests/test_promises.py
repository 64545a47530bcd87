"""What released programs and stored files rely on."""

import inspect
import re

import chex
import click
import jax
import numpy as np
import pytest
from click.testing import CliRunner

import icvar_envs
import icvar_jax as icvar
from icvar_envs import IntegerLightDark, LaserTag, Plant, Tiger
from icvar_jax.agents import run_agent
from icvar_jax.cli import main
from icvar_jax.models.factored import flat
from tests.methods.test_actor import Stake
from tests.methods.test_tables import Debt
from tests.planners.test_allowed import VAULT
from tests.solving.test_stages import FERRY, always, river
from tests.support import KEY, ROOT, Walk, certain

pytestmark = pytest.mark.smoke
FIXTURES = ROOT / "tests/fixtures"


def callable_lines(name, fn):
    """One line an argument, so that a new optional one adds a line and changes none."""
    yield name
    for place, p in enumerate(inspect.signature(fn).parameters.values()):
        if p.name.startswith("_"):
            continue
        where = place if p.kind is p.POSITIONAL_OR_KEYWORD else p.kind.description
        yield f"{name}({p.name}{'' if p.default is p.empty else f'={p.default!r}'}) {where}"


def shown_members(name):
    """Those that the API page lists beside that class."""
    rows = re.findall(r"^\| (`.*?`) \| (.*)", (ROOT / "docs/api.md").read_text(), re.M)
    return {x for names, text in rows if f"`{name}`" in names for x in re.findall(r"`(\w+)`", text)}


def is_built_by_users(name, kind):
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("notebooks/*.ipynb")]
    is_shown = any(re.search(rf"\b{name}\(", page.read_text()) for page in pages)
    return is_shown or issubclass(kind, icvar.Model | icvar.Planner | tuple)


def public_items(module):
    """What the docs show, as pairs of a name and a function, a class to build, or None."""
    for short in module.__all__:
        name, item = f"{module.__name__}.{short}", getattr(module, short)
        if inspect.ismodule(item):
            yield from public_items(item)
        elif not inspect.isclass(item):
            yield name, item
        else:
            yield name, item if is_built_by_users(short, item) else None
            fields = getattr(item, "__dataclass_fields__", {})
            for member in shown_members(short) & {*dir(item), *fields}:
                value = getattr(item, member, None)
                yield f"{name}.{member}", value if callable(value) else None


def public_api():
    for name, item in *public_items(icvar), *public_items(icvar_envs):
        yield from callable_lines(name, item) if item else [name]
    for name, command in main.commands.items():
        for option in command.params:
            choices = option.type.choices if isinstance(option.type, click.Choice) else [""]
            yield from (f"icvar {name} {option.opts[0]} {choice}".strip() for choice in choices)


def test_public_names_signatures_and_flags():
    pinned, current = set((FIXTURES / "api.txt").read_text().splitlines()), set(public_api())
    # An argument that was required may since have gained a default.
    kept = current | {re.sub(r"=None\)", ")", line) for line in current}
    assert not pinned - kept, "these were promised"
    assert not current - pinned, "add these to api.txt if they are meant to be promised"


def test_public_functions_explain_their_arguments():
    known = {"self", "key", "model", "belief", "ax", "noise", "state", "action", "observation"}
    unexplained = [
        f"{name}({argument})"
        for name, item in public_items(icvar)
        if inspect.isroutine(item)
        for argument in inspect.signature(item).parameters.keys() - known
        if not re.search(
            rf"`{argument}\b|^ +([\w ]+, )*{argument}(, \w+)*:", inspect.getdoc(item), re.M
        )
    ]
    assert not unexplained, ", ".join(sorted(unexplained))


def test_version_1_beliefs():
    stack = icvar.load_beliefs(FIXTURES / "particles_v1.npz", LaserTag())
    assert stack.states.robot.tolist() == [[0, 1], [2, 3]]
    np.testing.assert_allclose(stack.weights, [[0.25, 0.75], [1, 0]], 1e-6)
    assert icvar.load_beliefs(FIXTURES / "probs_v1.npz", Tiger()).probs.tolist() == [[0.25, 0.75]]


def test_version_1_results_load_and_resume(tmp_path):
    lines = (FIXTURES / "sweep_v1.jsonl").read_text().splitlines(keepends=True)
    assert [
        row["value"] for row in icvar.read_results(FIXTURES / "sweep_v1.jsonl")
    ] == pytest.approx([2.8525, -2.3098])
    (tmp_path / "rows.jsonl").write_text("".join(lines[:-1]))
    resumed = icvar.sweep(
        Tiger(), icvar.Exact(alpha=1), {"alpha": [0.1, 1]}, path=tmp_path / "rows.jsonl"
    )
    assert len(resumed) == 2


def test_version_1_values():
    # Both were fitted for one step, whose value is known. The second figure is what they gave then.
    tabular = icvar.FittedValue.load(FIXTURES / "tabular_value_v1.npz", Tiger())
    value = tabular(icvar.CategoricalBelief([0.5, 0.5]), 1)
    assert value == pytest.approx(1, abs=0.3) and value == pytest.approx(1.02133, abs=1e-4)
    particles = icvar.FittedValue.load(FIXTURES / "particle_value_v1.npz", Walk())
    value = particles(icvar.ParticleBelief.from_states({"x": [-0.5]}), 1)
    assert value == pytest.approx(0.4, abs=0.15) and value == pytest.approx(0.40871, abs=1e-4)


def test_version_2_values():
    # Fitted for one step, in which listening costs 1.
    value = icvar.FittedValue.load(FIXTURES / "risk_value_v2.npz", Tiger())
    assert repr(value.risk) == "Entropic(aversion=0.05)" and value.alpha is None
    assert value(icvar.CategoricalBelief([0.5, 0.5]), 1) == pytest.approx(1, abs=0.3)


@pytest.mark.slow
def test_values_with_policies():
    # With the tiger in view each step earns 10, and Tiger's optimum is known.
    even, point = (
        icvar.CategoricalBelief([0.5, 0.5]),
        icvar.ParticleBelief.from_states({"x": [-0.5]}),
    )
    table = icvar.StateValue.load(FIXTURES / "state_table_v1.npz", Tiger())
    assert table(even) == pytest.approx(1 - 0.95 * 200, 1e-4)
    vectors = icvar.PointBasedValue.load(FIXTURES / "point_based_v1.npz", Tiger())
    assert vectors(even) == pytest.approx(-19.371, abs=0.03) and vectors.policy(KEY, even, 0) == 0
    # For one step, as in version 1. The second is a correction of the first.
    network = icvar.StateValue.load(FIXTURES / "state_network_v1.npz", Walk())
    corrected = icvar.FittedValue.load(FIXTURES / "corrected_value_v3.npz", Walk())
    for value, then in (network, 0.40664), (corrected, 0.40736):
        assert value(point, 1) == pytest.approx(0.4, abs=0.1) and value.policy(KEY, point, 0) == 1
        assert value(point, 1) == pytest.approx(then, abs=1e-4)


def test_results_with_a_fingerprint_resume(tmp_path):
    lines = (FIXTURES / "fingerprinted_v1.jsonl").read_text().splitlines(keepends=True)
    (path := tmp_path / "rows.jsonl").write_text("".join(lines[:-1]))
    value = icvar.StateValue.load(FIXTURES / "state_table_v1.npz", Tiger())
    planner = icvar.SparseSampling(risk=icvar.Entropic(0), horizon=1, leaf_value=value)
    assert len(icvar.sweep(Tiger(), planner, {"seed": [0, 1]}, policy=value.policy, path=path)) == 2


def of_every_kind(path):
    """A frontier of each kind of policy that release 0.2 could name in a file."""

    def loaded(kind, name):
        return kind.load(FIXTURES / f"{name}.npz", Tiger())

    solution = loaded(icvar.Solution, "solution_v1")
    table = loaded(icvar.StateValue, "state_table_v1").policy
    policies = {
        "solution": solution,
        "vectors": loaded(icvar.PointBasedValue, "point_based_v1").policy,
        "table": table,
        "network": loaded(icvar.FittedValue, "belief_value_v4").policy,
        "search": icvar.baselines.POMCPOW(num_simulations=4, horizon=1),
        "tree": icvar.SparseSampling(horizon=1, leaf_value=solution),
        "closure": lambda *given: min(solution(*given), table(*given), key=lambda _: 0),
    }
    return icvar.frontier(KEY, Tiger(), planners=policies, num_episodes=4, num_steps=2, path=path)


def of_a_mixture(path):
    model = IntegerLightDark(start_limit=0)
    mixture = icvar.Solution.load(FIXTURES / "certified_v1.npz", model)
    planner = icvar.SparseSampling(horizon=1, num_branches=2)
    grid = {"seed": [0, 1], "num_particles": [4]}
    return icvar.sweep(model, planner, grid, policy=mixture, path=path)


@pytest.mark.filterwarnings("ignore:.* episodes cannot tell", "ignore:The file is from Python")
@pytest.mark.parametrize(("run", "name"), [(of_every_kind, "policies"), (of_a_mixture, "mixture")])
def test_results_of_solutions_and_their_values_resume(run, name, tmp_path):
    lines = (FIXTURES / f"{name}_v1.jsonl").read_text().splitlines(keepends=True)
    (path := tmp_path / "rows.jsonl").write_text("".join(lines[:-1]))
    assert len(run(path)) == len(lines) - 1


@pytest.mark.slow
def test_version_2_tables_and_vectors(monkeypatch):
    monkeypatch.setenv("ICVAR_TRUST_CODE", "1")  # So that these two models' code may be tidied.
    table = icvar.StateValue.load(FIXTURES / "state_table_v2.npz", model := Debt(100_000_007))
    assert table(certain(model.initial_state(KEY))) == pytest.approx(27.1)
    vectors = icvar.PointBasedValue.load(FIXTURES / "point_based_v2.npz", VAULT)
    assert vectors(icvar.CategoricalBelief.initial(VAULT)) == pytest.approx(-3.5, abs=1e-3)


@pytest.mark.slow
def test_version_4_values_and_version_1_solutions():
    even = icvar.CategoricalBelief([0.5, 0.5])
    value = icvar.FittedValue.load(FIXTURES / "belief_value_v4.npz", Tiger())
    assert value(even, 2) == pytest.approx(1.95, abs=0.5) and value.policy(KEY, even, 0) == 0
    assert value(even, 2) == pytest.approx(1.96325, abs=1e-4)
    solution = icvar.Solution.load(FIXTURES / "solution_v1.npz", Tiger())
    assert solution.predicted == pytest.approx(-19.371, abs=0.03) == solution(even, 0)
    assert solution.num_steps == 90 and solution.episodes.lengths.tolist() == [90] * 100
    assert solution.agent(KEY).act() == 0


def test_a_version_1_solution_keeps_its_certificate_and_its_mixture():
    solution = icvar.Solution.load(FIXTURES / "certified_v1.npz", IntegerLightDark(start_limit=0))
    bound, seen = solution.certificate["success"], solution.episodes.events["success"]
    assert bound.estimate == pytest.approx(seen.mean()) and bound.num_episodes == len(seen)
    assert bound.estimate < bound.bound <= bound.limit == 0.5
    # One member stops at once, which succeeds, and the other never does.
    assert 0.2 < np.mean([solution.agent(jax.random.key(i)).act() == 0 for i in range(60)]) < 0.7


def test_a_version_2_solution_keeps_the_range_of_its_steps():
    solution = icvar.Solution.load(FIXTURES / "certified_v2.npz", IntegerLightDark(start_limit=0))
    bound, totals = solution.certificate["success"], solution.episodes.totals["success"]
    assert bound.estimate == pytest.approx(totals.mean()) and bound.kind == "total"
    assert bound.estimate < bound.bound <= bound.limit == 0.5
    assert solution.episodes._met.cost == (-100, 1)
    assert repr(solution).startswith("53% of its episodes did not end within 3 steps.")


def test_a_version_3_solution_keeps_its_baselines_episodes_and_its_sizes():
    solution = icvar.Solution.load(FIXTURES / "solution_v3.npz", Tiger())
    assert solution.predicted == pytest.approx(-19.371, abs=0.03) and solution.sizes.effort == 0.1
    assert solution.baseline.returns == pytest.approx([(1 - 0.95**90) / 0.05] * 100)  # It listens.


def test_a_solution_that_plays_a_version_1_baseline(monkeypatch):
    monkeypatch.setenv("ICVAR_TRUST_CODE", "1")
    solution = icvar.Solution.load(FIXTURES / "baseline_v1.npz", river(), baseline=always(FERRY))
    assert solution.method == "baseline" and set(solution.episodes.returns) == {3}


def test_a_version_1_actor(monkeypatch):
    """The best stake is a half."""
    monkeypatch.setenv("ICVAR_TRUST_CODE", "1")
    value = icvar.ActorValue.load(FIXTURES / "actor_v1.npz", Stake())
    belief = icvar.ParticleBelief.initial(KEY, Stake(), 256)
    assert value.policy(KEY, belief, 0) == pytest.approx(0.5, abs=0.05)


def test_a_version_1_value_of_parts():
    """In a last step, only one of two failed machines is worth repairing."""
    value = icvar.ComponentValue.load(FIXTURES / "component_value_v1.npz", Plant(2, num_steps=3))
    belief = icvar.ComponentBelief([[0, 0, 0, 1]] * 2, [0, 0])
    assert sorted(value.policy(KEY, belief, 2)) == [0, 2] and value(belief, 1) == pytest.approx(8)
    assert value(belief, 3) == pytest.approx(8.0504, abs=1e-3)


def test_a_version_1_agent_resumes():
    """It has heard one growl from the left, and awaits the next."""
    solution = icvar.Solution.load(FIXTURES / "solution_v1.npz", Tiger())
    agent = solution.agent(KEY, resume=FIXTURES / "agent_v1.npz")
    assert agent.step == 1 and agent.belief.probs == pytest.approx([0.85, 0.15])
    agent.observe(0)
    assert agent.act() == 2


def test_a_version_1_export_runs_and_its_vectors_are_those_written_now(tmp_path):
    agent = run_agent.Agent(0, FIXTURES / "exported_v1.npz")
    for _ in range(2):
        assert agent.act() == 0
        agent.observe(0)
    assert agent.act() == 2
    icvar.Solution.load(FIXTURES / "solution_v1.npz", Tiger()).export(tmp_path)
    assert (tmp_path / "agent.policy").read_text() == (FIXTURES / "vectors_v1.policy").read_text()


def test_a_commands_sweep_from_when_alpha_was_a_tenth_resumes_by_its_upgrade_step(tmp_path):
    lines = (FIXTURES / "command_sweep_v1.jsonl").read_text().splitlines(keepends=True)
    (path := tmp_path / "rows.jsonl").write_text("".join(lines[:-1]))
    line = f"sweep tiger --horizon 2 --branches 16 --seeds 3 --output {path}"
    assert "alpha was 0.1" in CliRunner().invoke(main, line.split()).output
    assert CliRunner().invoke(main, f"{line} --option alpha=0.1".split()).exit_code == 0
    assert [row["value"] for row in icvar.read_results(path)] == pytest.approx([1.95] * 3)


def test_values_still_know_their_pomdpx_model(monkeypatch):
    path = ROOT / "docs/examples/reserve.pomdpx"
    # With the threat in view, it pays to work while the flock is low and to wait while it is high.
    wanted = np.linalg.solve(np.eye(2) - 0.9 * np.array([[0.2, 0.8], [0.5, 0.5]]), [3, -10])[0]
    value = icvar.StateValue.load(FIXTURES / "flat_pomdpx_v2.npz", icvar.read_pomdp(path))
    assert value(icvar.CategoricalBelief([0, 1, 0, 0])) == pytest.approx(wanted, abs=0.01)
    monkeypatch.setattr(flat, "MAX_STATES", 0)
    value = icvar.StateValue.load(FIXTURES / "factored_pomdpx_v2.npz", icvar.read_pomdp(path))
    assert value(certain({"flock": 0, "threat": 1})) == pytest.approx(wanted, abs=0.3)


def test_version_1_trajectories_match_what_is_written_now(tmp_path):
    line = (
        f"episodes tiger --planner exact --episodes 2 --steps 2 --trajectories {tmp_path}/new.npz"
    )
    assert CliRunner().invoke(main, line.split()).exit_code == 0
    with np.load(FIXTURES / "trajectories_v1.npz") as old, np.load(tmp_path / "new.npz") as new:
        assert old["format_version"] == 1 and old["costs"].tolist() == [[1, 1], [1, 1]]
        chex.assert_trees_all_equal_shapes({name: new[name] for name in old}, dict(old))
