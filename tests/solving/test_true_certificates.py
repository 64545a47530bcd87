"""A certificate that holds is true of the agent, also with rare, huge and late outcomes."""

import tracemalloc

import jax
import numpy as np
import pytest
from scipy import stats

import icvar_jax as icvar
from icvar_jax.episodes.games import game_for
from icvar_jax.episodes.limits import limits_for, with_length
from icvar_jax.episodes.run import played
from icvar_jax.models.ranges import episode_range, step_range
from tests.solving.test_certificate import passes_a_check
from tests.support import KEY

pytestmark = pytest.mark.optimised
START, ROAD, STUCK, HOME, WRECKED, CRASHED = range(6)
DISCOUNT, ALPHA = 0.8, 0.2


def blind(transitions):
    return np.ones((*np.shape(transitions)[:2], 1))


class Voyage(icvar.TabularPOMDP):
    """The first action decides all. A wreck is rare and huge, a crash late, and a jam lasts."""

    def is_terminal(self, state):
        return state >= HOME

    def events(self, state, action, next_state):
        spill = 30.0 * (next_state == WRECKED) + 1.0 * (next_state == STUCK) + (state == ROAD) / 10
        return {"crash": next_state >= WRECKED, "spill": spill}


class OwnStart(Voyage):
    """The library cannot rely on its tables."""

    def initial_state(self, key):
        return START


def voyage(rng):
    moves, costs = np.zeros((2, 6, 6)), np.zeros((2, 6, 6))
    moves[:, range(2, 6), range(2, 6)] = 1
    for action in range(2):
        wreck, jam = 10 ** rng.uniform(-4.5, -2, 2)
        road = rng.uniform(0.05, 0.5)
        moves[action, START, [ROAD, STUCK, WRECKED, HOME]] = (
            road,
            jam,
            wreck,
            1 - road - jam - wreck,
        )
        costs[action, START] = rng.uniform(0, 2)
    stay, crash = 1 - 10 ** rng.uniform(-2, -0.3), rng.uniform(0.1, 0.9)
    moves[:, ROAD, [ROAD, CRASHED, HOME]] = stay, (1 - stay) * crash, (1 - stay) * (1 - crash)
    costs[:, START, WRECKED], costs[:, STUCK, STUCK], costs[:, ROAD, CRASHED] = rng.uniform(
        5, 60, 3
    )
    return Voyage(moves, blind(moves), costs, DISCOUNT, np.eye(6)[START])


def true_figures(model, shares):
    """From every path, if the first action is drawn by `shares` and nothing is cut short."""
    moves, costs, rows = model.transitions, model.costs, []
    waits = np.arange(3000)
    later, forever = DISCOUNT ** (waits + 1), DISCOUNT / (1 - DISCOUNT)
    for action, share in enumerate(shares):
        first, paid = share * moves[action, START], costs[action, START]
        rows += [(first[HOME], paid[HOME], 0, 0), (first[WRECKED], paid[WRECKED], 30, 1)]
        rows += [(first[STUCK], paid[STUCK] + forever * costs[0, STUCK, STUCK], 1 + forever, 0)]
        for end in HOME, CRASHED:
            chances = first[ROAD] * moves[0, ROAD, ROAD] ** waits * moves[0, ROAD, end]
            returns = paid[ROAD] + later * costs[0, ROAD, end]
            rows += zip(
                chances, returns, later.cumsum() / 10, 0 * waits + (end == CRASHED), strict=True
            )
    chances, returns, spills, crashes = np.array(rows).T
    assert chances.sum() == pytest.approx(1)
    found = {"crash": chances @ crashes, "spill": chances @ spills, "mean": chances @ returns}
    worst = np.argsort(-returns)
    in_tail = np.diff(np.minimum(chances[worst].cumsum(), ALPHA), prepend=0)
    return found | {"cvar": in_tail @ returns[worst] / ALPHA}


def as_limit(name, level):
    return {name: icvar.Budget(level) if name == "spill" else level}


def first_action(key, belief, step):
    return 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["crash", "spill", "mean", "cvar"])
def test_no_more_are_false_than_the_confidence_allows(name):
    """Each limit lies just below the truth, and checks are short, so they often miss an outcome."""
    rng, keys = np.random.default_rng(0), iter(jax.random.split(KEY, 1000))

    def is_certified(model, level):
        limits, _ = limits_for(model, as_limit(name, level), None, ALPHA)
        limits = [with_length(model, x, 60) for x in limits]
        game = game_for(model, first_action, num_steps=60)
        return passes_a_check(limits, lambda: played(next(keys), game, 1000, probes=False))

    models = [voyage(rng) for _ in range(100)]
    truths = [true_figures(model, [1, 0])[name] for model in models]
    false = sum(is_certified(x, 0.99 * truth) for x, truth in zip(models, truths, strict=True))
    assert false <= stats.binom.ppf(0.9, len(models), 0.05)
    roomy = {"crash": 0.3, "spill": 0.5, "mean": 3, "cvar": 15}[name]
    assert all(is_certified(x, y + roomy) for x, y in zip(models[:10], truths, strict=False))


@pytest.mark.slow
def test_the_bounds_of_solve_are_true_of_its_agent():
    rng, bounds = np.random.default_rng(1), []
    for name in ["crash", "spill", "mean", "cvar"] * 2:
        model = voyage(rng)
        level = np.mean([true_figures(model, x)[name] for x in np.eye(2)])
        try:
            found = icvar.solve(
                KEY, model, limits=as_limit(name, level), report_alpha=ALPHA, effort=0.05
            )
        except icvar.Infeasible as error:
            found = error.best
        shares, start = np.zeros(2), icvar.CategoricalBelief.initial(model)
        for value, share in zip(
            (found.value, *found._others), found._requirement.shares, strict=True
        ):
            shares[value.policy(KEY, start, 0)] += share
        bounds.append((found.certificate[name], true_figures(model, shares)[name]))
    assert sum(x.bound < truth for x, truth in bounds) <= 1 < sum(x.holds for x, _ in bounds)


def test_a_tabular_range_is_that_of_the_worst_path():
    model = voyage(np.random.default_rng(0))
    assert step_range(model, "spill") == (0, 30)
    found, costs = episode_range(model, None, step_range(model, None), 3), model.costs
    stuck = costs[:, START, STUCK].max() + (DISCOUNT + DISCOUNT**2) * costs[0, STUCK, STUCK]
    crashed = costs[:, START, ROAD].max() + DISCOUNT * costs[0, ROAD, CRASHED]
    assert found.total == pytest.approx(max(stuck, crashed, costs[0, START, WRECKED]))
    assert found.rest >= DISCOUNT**3 * costs[0, STUCK, STUCK] / (1 - DISCOUNT)


@pytest.mark.parametrize(("name", "most", "truth"), [("spill", 7, 30), ("crash", 0.5, 1)])
@pytest.mark.parametrize("is_tabular", [True, False])
def test_a_most_that_the_model_belies_is_refused(name, most, truth, is_tabular):
    model = voyage(np.random.default_rng(0))
    if not is_tabular:
        model = OwnStart(model.transitions, model.observations, model.costs, DISCOUNT)

    def step_most(given):
        return limits_for(model, {name: icvar.Budget(1, given)}, 5, ALPHA)[0][0].step[1]

    assert step_most(truth) == truth
    if is_tabular or name == "crash":
        with pytest.raises(ValueError, match=f"can add {truth} to '{name}', over .* of {most}"):
            step_most(most)
    else:  # Only the episodes can show it.
        assert step_most(most) == most


class Short(icvar.TabularPOMDP):
    """Its episodes end in the last state, and the event is to reach the one before."""

    def is_terminal(self, state):
        return state == len(self.initial) - 1

    def events(self, state, action, next_state):
        is_hit = next_state == len(self.initial) - 2
        return {"hit": is_hit, "spill": 1e7 * is_hit + 1.0 * (state == 0)}


def short(moves, costs=1.0, discount=0.9):
    shape = np.shape(moves)[:2]
    return Short(moves, blind(moves), costs + np.zeros(shape), discount, np.eye(shape[1])[0])


@pytest.mark.parametrize("total", [5, 0])
def test_a_budget_that_a_rare_spill_could_break_is_refused(total):
    model = short([[[0, 1e-5, 1 - 1e-5], [0, 0, 1], [0, 0, 1]]])
    with pytest.raises(ValueError, match=r"too small to certify .* can come to 1e\+07"):
        icvar.solve(KEY, model, limits={"spill": icvar.Budget(total)})


def test_a_mean_that_a_rare_lasting_fault_could_break_is_refused():
    model = short([[[0, 2e-5, 1 - 2e-5], [0, 1, 0], [0, 0, 1]]], np.array([0.5, 100, 0]), 0.995)
    with pytest.raises(ValueError, match="too small to certify"):
        icvar.solve(KEY, model, limits={"mean": 0.85})


def test_with_no_discount_a_sum_needs_a_length():
    model = short([[[0.5, 0, 0.5], [0, 1, 0], [0, 0, 1]]], discount=1.0)
    with pytest.raises(ValueError, match="Give num_steps"):
        icvar.solve(KEY, model, limits={"mean": 5})


@pytest.mark.slow
def test_episodes_that_were_cut_short_count_against_a_share_and_are_named_first():
    moves = np.eye(53, k=1)[None]  # A long road to the hit, or a place to stay for good.
    moves[0, 0, [1, 50]], moves[0, 50], moves[0, 52, 52] = (0.3, 0.7), np.eye(53)[50], 1
    moves[0, 49] = np.eye(53)[51]
    with pytest.raises(
        icvar.Infeasible, match=r"^100% of its .* not end .* give num_steps"
    ) as caught:
        icvar.solve(KEY, short(moves), limits={"hit": 0.01}, effort=0.05)
    assert caught.value.best.certificate["hit"].estimate == 1
    timed = icvar.solve(KEY, short(moves), limits={"hit": 0.01}, num_steps=9, effort=0.05)
    assert repr(timed).startswith("100% of its episodes did not end within 9 steps.")


class Engine(icvar.TabularPOMDP):
    """It runs for five steps, and fails in the sixth."""

    def events(self, state, action, next_state):
        return {"failure\x1b[2J": next_state == 6, "wear": 1.0 + state, "fuel": 9.0 - state}


def engine(discount):
    moves = np.eye(7, k=1)[None]
    moves[0, 6, 6] = 1
    return Engine(moves, blind(moves), np.ones((1, 7)), discount, np.eye(7)[0])


@pytest.mark.slow
def test_an_agent_stops_where_its_certificate_does_and_a_name_stays_text():
    solution = icvar.solve(KEY, engine(0.3), limits={"failure\x1b[2J": 0.01}, effort=0.05)
    agent = solution.agent(KEY)
    with pytest.raises(ValueError, match="covers 4 steps"):
        for _ in range(6):
            agent.act()
            agent.observe(0)
    assert agent.step == solution.num_steps == 4 and "\x1b" not in repr(solution)


@pytest.mark.slow
def test_two_unmet_budgets_take_little_memory():
    limits = {"wear": icvar.Budget(1), "fuel": icvar.Budget(1)}
    tracemalloc.start()
    try:
        with pytest.raises(icvar.Infeasible):
            icvar.solve(KEY, engine(0.3), limits=limits, effort=0.05)
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()
