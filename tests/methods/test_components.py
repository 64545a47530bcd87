"""The value of parts: its backup against enumeration, and its policies against known ones."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import Plant
from icvar_jax.agents import run_agent
from icvar_jax.methods.components.backup import backup_of
from icvar_jax.methods.components.features import features_of, new_basis
from icvar_jax.methods.components.frame import Frame, least_costs, structures_of
from icvar_jax.methods.components.network import new_network
from icvar_jax.methods.components.search import search
from icvar_jax.models.noise import Seed
from icvar_jax.models.prices import priced
from icvar_jax.risk.objectives import objective_of
from icvar_jax.values.base import Target
from tests.support import KEY, run_command, slow_cvar, standard_error
from tests.systems import flat_model, part_of, plant_tables, random_pair

SEED = Seed.from_key(KEY)


def untrained(model, target, size=0.3):
    """A frame, and a network of random weights of that size."""
    rng, objective = np.random.default_rng(0), objective_of(target)
    basis = new_basis(model, 5, 10.0, np.full(len(structures_of(model)), 3.0))
    network = {k: size * rng.normal(size=x.shape) for k, x in new_network(rng, basis).items()}
    return Frame(model, objective, 5, basis, bool(objective.is_mean)), jax.tree.map(
        jnp.asarray, network
    )


@jax.jit
def backed_up(frame, network, belief, action, left=4):
    backup = backup_of(frame, network, SEED, belief, left)
    singles = backup.singles(action)
    return backup.q_values(action[None], singles)[0], singles.q_values


def enumerated(frame, network, flat, action):
    """By reading: the chances and costs `[Z, S, S]` of steps, and the values `[Z]` after them."""
    a = action @ [3, 1]
    flows = (flat.initial[:, None] * flat.transitions[a]) * flat.observations[a].T[:, None]
    joint = (flows.sum(1) / flows.sum((1, 2))[:, None]).reshape(-1, 3, 2)
    probs = np.stack([joint.sum(2), np.pad(joint.sum(1), [(0, 0), (0, 1)])], 1)
    features = features_of(frame.model, frame.basis, probs, np.ones((len(probs), 2), int))
    values = jax.jit(Frame.values)(frame, network, features.swapaxes(0, 1), jnp.full(len(probs), 3))
    return flows, flat.costs[a], np.asarray(values, float)


def test_a_backup_of_the_mean_is_exact_and_so_are_its_single_changes():
    model, flat = random_pair(0)
    frame, network = untrained(model, Target())
    belief, wanted, singles = icvar.ComponentBelief.initial(model), np.zeros((3, 3)), {}
    least = least_costs(model).sum()
    for action in np.ndindex(3, 3):
        flows, costs, values = enumerated(frame, network, flat, np.array(action))
        wanted[action] = (flows * costs).sum() + 0.95 * flows.sum((1, 2)) @ values
        found, singles[action] = backed_up(frame, network, belief, jnp.array(action))
        assert found + least == pytest.approx(wanted[action], 1e-4) and values.std() > 0.05
    np.testing.assert_allclose(
        singles[1, 2] + 2 + least, np.array([wanted[:, 2], wanted[1]]).T, 1e-4
    )
    actions, q_values = search(frame, network, SEED, belief, 4)
    assert wanted[tuple(actions[q_values.argmin()])] == wanted.min()


@pytest.mark.slow
@pytest.mark.parametrize(
    "target",
    [Target(0.3), Target(risk=icvar.JointCVaR(0.3, 0.5)), Target(risk=icvar.Entropic(0.05))],
)
@pytest.mark.parametrize("both_seen", [False, True])
def test_a_backup_of_a_risk_is_close_to_its_definition(target, both_seen):
    """It leaves out the interplay of two readings, and under `Entropic` that of two costs."""
    model, flat = random_pair(1, both_seen)
    # Of a CVaR's 128 draws, a reading may get one or two more than its share.
    tolerance = 0.3 if both_seen else 0.2 if isinstance(target.risk, icvar.Entropic) else 0.08
    frame, network = untrained(model, target)
    for action in np.array([[0, 1], [1, 2], [2, 0]]):
        flows, costs, values = enumerated(frame, network, flat, action)
        chances, paid = flows.sum((1, 2)), (flows * costs).sum((1, 2))
        mean = paid.sum() + 0.95 * chances @ values
        if target.alpha:
            wanted = paid.sum() + 0.95 * slow_cvar(values, 0.3, chances)
        elif isinstance(target.risk, icvar.JointCVaR):
            wanted = (mean + slow_cvar(paid / chances + 0.95 * values, 0.3, chances)) / 2
        else:
            wanted = (
                np.log((flows * np.exp(0.05 * (costs + 0.95 * values[:, None, None]))).sum()) / 0.05
            )
        found, _ = backed_up(frame, network, icvar.ComponentBelief.initial(model), action)
        found += least_costs(model).sum()
        assert found - mean == pytest.approx(wanted - mean, tolerance) and wanted > mean + 0.05


def test_a_shares_price_is_on_a_first_failure_and_undoes_the_discount():
    plain = Plant(2, 1, down_cost=0.0)
    model = priced(plain, {"down": 100, "inspect": 3}, ["down"])
    belief = icvar.ComponentBelief([[0, 0, 0.5, 0.5], [1, 0, 0, 0]], [0, 0])
    found, _ = backed_up(*untrained(model, Target(), 0), belief, jnp.array([1, 0]), 3)
    assert found == pytest.approx(3.5 + 100 * 0.5 * 0.12 / 0.95**2, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "states", "repairs"),
    [
        ({"k": 1}, [3, 0, 3, 0, 3, 0, 0, 0, 0], 3),  # No single repair brings it back.
        ({"k": 2}, [3, 0, 3, 0, 0, 0, 0, 0, 0], 1),  # One will do.
        ({"k": 1, "visit_cost": 190.0}, [3, 0, 3, 0, 0, 0, 0, 0, 0], 0),
        ({"k": 1, "capacity": 4}, [2] * 9, 4),
    ],
)
def test_with_no_future_the_search_finds_the_cheapest_step(settings, states, repairs):
    model = Plant(9, repair_cost=6.0, **settings)
    belief = icvar.ComponentBelief(np.eye(4)[states], np.zeros(9))
    actions, q_values = search(*untrained(model, Target(), 0), SEED, belief, 1)
    best = np.asarray(actions[q_values.argmin()])
    assert (best == 2).sum() == repairs == (best > 0).sum() and not best[
        np.array(states) == 0
    ].any()


@pytest.mark.slow
@pytest.mark.optimised
def test_two_parts_come_within_2_percent_of_the_point_based_policy():
    flat = flat_model([plant_tables()] * 2, [[0.5, 0.5, 0, 0]] * 2, lambda _, x, a: 200 * x.all())
    best = float(icvar.solve_point_based(KEY, flat)(icvar.CategoricalBelief.initial(flat)))
    solution = icvar.solve(KEY, Plant(2, num_steps=None), effort=0.5)
    run = icvar.run_episodes(KEY, solution.model, solution, num_episodes=2000, num_steps=180)
    assert run.expected_returns.mean() + 2 * standard_error(run.expected_returns) < 1.02 * best
    assert solution.predicted == pytest.approx(best, 0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("horizon", "steps"), [(4, (1 - 0.95**4) / 0.05), (None, 20)])
def test_a_steady_revenue_only_shifts_the_value(horizon, steps):
    moves, seen, costs = plant_tables()
    found = []
    for revenue in 0, 512:
        part = part_of((moves, seen, costs - revenue))
        model = icvar.Components([part] * 2, {"down": icvar.Failure(icvar.Parallel(), 200)})
        value = icvar.fit_value(KEY, model, horizon=horizon, num_beliefs=10)
        found.append(value(icvar.ComponentBelief([[0, 0, 1, 0]] * 2, [0, 0])) + 2 * revenue * steps)
    assert abs(found[1] - found[0]) < 0.1 and found[0] > 1


def by_thresholds(key, belief, step):
    chances = belief.probs[:, 3]
    return jnp.where(chances > 0.06, 2, jnp.where(chances > 0.02, 1, 0))


@pytest.fixture(scope="module")
def certified():
    return icvar.solve(KEY, Plant(4), limits={"down": 0.02}, baseline=by_thresholds, effort=0.2)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_limit_holds_in_another_simulator_at_less_than_a_rules_cost(certified):
    assert certified.certificate["down"].holds and certified.num_steps == 30
    assert certified.episodes.expected_returns.mean() < certified.baseline.expected_returns.mean()
    rng, costs, downs = np.random.default_rng(0), [], []
    for key in jax.random.split(KEY, 60):
        agent, damage, cost, down = certified.agent(key), rng.integers(2, size=4), 0, []
        for step in range(30):
            action = agent.act()
            damage = np.where(action == 2, 0, np.minimum(damage + (rng.random(4) < 0.12), 3))
            seen = np.where(rng.random(4) < 0.9, damage, rng.integers(4, size=4))
            agent.observe(np.where(action == 1, seen, 4))
            down.append((damage == 3).sum() >= 2)
            cost += 0.95**step * (np.array([0, 0.5, 8])[action].sum() + 200 * down[-1])
        costs.append(cost)
        downs.append(any(down))
    wanted = certified.summary["expected_return"].value
    assert (
        np.mean(costs) == pytest.approx(wanted, abs=4 * standard_error(costs) + 2)
        and sum(downs) < 7
    )


@pytest.mark.slow
@pytest.mark.optimised
def test_it_is_saved_resumed_and_exported(certified, tmp_path):
    certified.save(tmp_path / "solution.npz")
    loaded = icvar.Solution.load(tmp_path / "solution.npz", Plant(4))
    assert (loaded.episodes.expected_returns == certified.episodes.expected_returns).all()
    with pytest.raises(ValueError, match="another problem"):
        icvar.Solution.load(tmp_path / "solution.npz", Plant(4, wear=0.2))
    loaded.export(tmp_path)
    agent, exported = (
        certified.agent(jax.random.key(3)),
        run_agent.Agent(3, tmp_path / "exported.npz"),
    )
    taken = []
    for step in range(20):
        taken.append(action := agent.act())
        assert (exported.act() == action).all()
        for each in agent, exported:
            each.observe(None if step == 5 else np.where(action == 1, step % 3, 4))
        if step == 9:
            agent.save(tmp_path / "agent.npz")
            agent = loaded.agent(KEY, resume=tmp_path / "agent.npz")
    assert set(np.ravel(taken)) == {0, 1, 2}


@pytest.mark.slow
@pytest.mark.optimised
def test_an_aversion_to_risk_makes_failures_rarer_and_predicts_its_own_measure():
    model = Plant(3, down_cost=60.0, num_steps=15)
    neutral, averse = (
        icvar.solve(KEY, model, risk=x, effort=0.2) for x in (None, icvar.Entropic(0.08))
    )
    plain, careful = (x.evaluate(KEY, 8000) for x in (neutral, averse))
    assert careful.events["down"].mean() < plain.events["down"].mean() / 2
    risks = [np.log(np.mean(np.exp(0.08 * x.returns))) / 0.08 for x in (careful, plain)]
    assert risks[0] < risks[1] and averse.predicted == pytest.approx(risks[0], 0.1)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_commands_solve_draw_play_and_certify_a_system(tmp_path):
    model, saved = "plant --set n=3 --set num_steps=10", tmp_path / "plant.npz"
    for line in (
        f"solve {model} --alpha 0.8 --effort 0.05 --output {saved} --plot {tmp_path}/plant.png",
        f"episodes {model} --policy {saved} --episodes 5 --trajectories {tmp_path}/paths.npz",
        f"certify {model} --policy {saved} --limit down=0.3",
    ):
        assert (done := run_command(line)).exit_code == 0, done.output
    assert np.load(tmp_path / "paths.npz")["beliefs.probs"].shape == (5, 10, 3, 4)
    assert (tmp_path / "plant.png").stat().st_size > 10_000


def test_a_short_fit_acts_but_is_refused_particles_and_a_tree():
    model = Plant(2, num_steps=3)
    value = icvar.fit_value(KEY, model, horizon=3, num_beliefs=10)
    belief = icvar.ComponentBelief([[0, 0, 0, 1], [0, 0, 0, 1]], [0, 0])
    assert 2 in value.policy(KEY, belief, 2) and np.isnan(value(belief, 4))
    with pytest.raises(ValueError, match="needs the exact ComponentBelief"):
        icvar.run_episodes(KEY, model, value.policy, num_particles=10)
    with pytest.raises(ValueError, match="with no planner"):
        icvar.SparseSampling(horizon=2, depth=1, leaf_value=value).plan(KEY, model, belief)


def test_the_picture_has_the_beliefs_and_the_actions_that_were_carried_out():
    part = icvar.Part({"wait": [[0.5, 0.5], [0, 1]], "$fix$": [1, 0]}, name="$a$")
    model = icvar.Components([part] * 3, {"down": icvar.Failure(icvar.Parallel())}, capacity=1)
    plan = jnp.array(list(itertools.product([0], [0, 1], [0, 1])))
    run = icvar.run_episodes(
        KEY,
        model,
        lambda key, belief, step: plan[step],
        num_episodes=1,
        num_steps=4,
        return_trajectories=True,
    )
    ax = icvar.plots.parts(model, run)
    assert ax.images[0].get_array()[[0, 2, 3, 4], 1].tolist() == [0.125, 0.5, 0.5, 0.5]
    assert ax.lines[0].get_xydata().tolist() == [[1, 2], [2, 1], [3, 1]]
    assert [x.get_text() for x in ax.get_yticklabels()[:2]] == ["down", r"\$a\$ 0"]
