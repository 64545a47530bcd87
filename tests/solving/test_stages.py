"""The decisions of `solve`, with methods from outside the package that train nothing."""

import itertools
import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_jax import methods
from icvar_jax.backend import deadline, sizes
from icvar_jax.episodes import compare
from icvar_jax.methods.base import Method
from icvar_jax.models.prices import prices_of
from icvar_jax.solving import measure
from icvar_jax.solving.race import runs_of
from icvar_jax.values.base import Target, Value
from icvar_jax.values.files import Format
from tests.support import KEY, standard_error

BRIDGE, FORD, FERRY = range(3)


class River(icvar.TabularPOMDP):
    """The bridge costs 4 and the ferry 3. The ford costs 2 on average, and soaks one in five."""

    def is_terminal(self, state):
        return state > 0

    def events(self, state, action, next_state):
        return {"soaking": next_state == 2}


def river():
    moves, costs = np.tile(np.eye(3), (3, 1, 1)), np.zeros((3, 3, 3))
    moves[:, 0] = (0, 1, 0), (0, 0.8, 0.2), (0, 1, 0)
    costs[BRIDGE, 0], costs[FORD, 0, 2], costs[FERRY, 0] = 4, 10, 3
    return River(moves, np.ones((3, 3, 1)), costs, 0.5, [1, 0, 0])


class Guess(Value):
    """The same Q-values for every belief."""

    guesses: jax.Array
    horizon: int | None

    method = "guess"
    file_format = Format("Guess", "guess", 1)

    @property
    def target(self):
        return Target(horizon=self.horizon)

    def q_values(self, belief, steps_left=None, key=None):
        return jnp.asarray(self.guesses)

    def to_arrays(self):
        return self.header("horizon"), {"guesses": self.guesses}

    @classmethod
    def from_arrays(cls, model, header, arrays):
        return cls(model, arrays["guesses"], header["horizon"])


class Hope(Guess):
    sees_state = True


class Quick(Method):
    """Its guesses are right for the routes that it `knows`, at the problem's price."""

    knows: tuple = (BRIDGE, FORD)
    offset: float = 0.0
    kind: type = Guess
    stages: tuple = ()
    on_step: object = None
    name = "guess"

    def suits(self, problem):
        return isinstance(problem.model, River)

    def init(self, key, problem, sizes, start):
        return problem, 0

    def next_stage(self, state):
        return (*self.stages, 0)[state[1]]

    def step(self, state, index, count):
        if self.on_step:
            self.on_step(state[0], index)
        return state[0], state[1] + (index == count - 1)

    def value(self, state):
        model, target, _ = state[0]
        costs = np.array([4, 2 + 0.2 * prices_of(model).get("soaking", 0), 3])
        guesses = np.where(np.isin(range(3), self.knows), costs, 99) + self.offset
        return self.kind(model, np.float32(guesses), target.horizon)


class Slow(Quick):
    name = "slow guess"
    is_slow = True


@pytest.fixture
def solve(monkeypatch):
    def solve(*given, **settings):
        monkeypatch.setattr("icvar_jax.solving.request.METHODS", given)
        settings = {"num_steps": 2, "effort": 0.05, "progress": False} | settings
        return icvar.solve(KEY, river(), **settings)

    return solve


def always(action):
    return jax.tree_util.Partial(lambda action, key, belief, step: action, action)


def route(solution):
    return int(solution.agent(KEY).act())


def fail(*_):
    raise RuntimeError("no luck")


def test_a_registered_method_is_tried_and_its_value_is_saved(tmp_path):
    methods.METHODS.insert(0, Quick())
    try:
        found = icvar.solve(KEY, river(), effort=0.05)
    finally:
        del methods.METHODS[0]
    assert found.method == "guess" and "point-based value: a mean" in repr(found)
    found.save(path := tmp_path / "solution.npz")
    agent = icvar.Solution.load(path, river()).agent(KEY)
    assert agent.act() == FORD and agent.q_values.tolist() == [4, 2, 99]


@pytest.mark.parametrize("order", list(itertools.permutations([BRIDGE, FORD, FERRY])))
def test_episodes_choose_the_cheapest_in_any_order(solve, order):
    found = solve(*(Quick((x,)) for x in order), effort=1)
    assert route(found) == FORD and len(found._trials) == 3


def test_a_slow_method_runs_only_if_the_bound_leaves_room(solve):
    assert route(solve(Quick((BRIDGE,), kind=Hope), Slow((FERRY,)))) == BRIDGE
    assert route(solve(Quick((BRIDGE,), -0.5, Hope), Slow((FERRY,)))) == FERRY


@pytest.mark.parametrize(("knows", "num_steps", "kept"), [(BRIDGE, 1, False), (FERRY, 3, True)])
def test_a_slow_method_stops_once_it_promises_nothing_or_has_settled(solve, knows, num_steps, kept):
    steps = []
    slow = Slow((knows,), stages=(1, 2, 4), on_step=lambda *x: steps.append(x))
    with warnings.catch_warnings(action="ignore"):
        found = solve(Quick((BRIDGE,), -0.5, Hope), slow)
    assert len(steps) == num_steps and len(found._trials) == 1 + kept


def test_prices_rise_until_a_mixture_meets_the_limit(solve):
    found = solve(Quick(), limits={"soaking": 0.1})
    prices = sorted(prices_of(x.model).get("soaking", 0) for x in (found.value, *found._others))
    assert prices[0] <= 10 <= prices[1]  # At 10 the two routes cost the same.
    assert found.certificate["soaking"].holds and 3 < found.episodes.returns.mean() < 3.4


def test_an_unlucky_fit_for_the_tail_is_followed_by_another(solve):
    routes, calls = [FORD, FERRY], []

    class Aiming(Quick):
        def can_aim_at_tail(self, value):
            return True

        def for_tail(self, key, value, tail, sizes, progress):
            calls.append((int(jax.random.bits(key)), tail))
            return value.replace(guesses=np.float32(np.arange(3) != routes[len(calls) - 1]))

    # Over the worst 40%, the ford costs 5: a threshold of 0, and half of an overrun of 10.
    found = solve(Aiming((FORD,)), minimize="cvar", report_alpha=0.4, effort=1)
    (first, tail), (second, _) = calls
    assert route(found) == FERRY and first != second
    assert tail.threshold == 0 and tail.overrun == pytest.approx(5, abs=2)


def test_an_error_in_a_later_method_keeps_the_earlier_policy(solve):
    with pytest.warns(UserWarning, match="slow guess is left out, after an error: no luck"):
        found = solve(Quick((BRIDGE,)), Slow(stages=(1,), on_step=fail))
    assert route(found) == BRIDGE and "no luck" in repr(found)
    with pytest.raises(RuntimeError, match="no luck"):
        solve(Quick(stages=(1,), on_step=fail))


def test_a_policy_that_is_kept_is_not_passed_off_as_one_for_the_risk(solve):
    with pytest.warns(UserWarning) as caught:
        found = solve(Quick((BRIDGE,)), Slow(stages=(1,), on_step=fail), alpha=0.1)
    assert found.alpha is None and "is for another" in str(caught[-1].message)


def test_an_error_at_a_later_price_keeps_the_earlier_policies(solve):
    fits = []

    def fail_once_it_has_crossed(problem, index):
        if max(fits, default=0) > 10:
            fail()
        fits.append(prices_of(problem.model).get("soaking", 0))

    with pytest.warns(UserWarning, match="kept the policies that it had"):
        found = solve(Quick(stages=(1,), on_step=fail_once_it_has_crossed), limits={"soaking": 0.1})
    assert found.certificate["soaking"].holds and len(found._trials) == len(fits)


@pytest.mark.parametrize(("rule", "method"), [(FERRY, "baseline"), (BRIDGE, "guess")])
def test_a_baseline_wins_only_if_it_is_better_and_stands_beside_the_result(solve, rule, method):
    found = solve(Quick((BRIDGE + FERRY - rule,)), baseline=always(rule))
    assert found.method == method and set(found.episodes.returns) == {3}
    assert set(found.baseline.returns) == {3 if rule == FERRY else 4}
    wanted = "nothing better than your" if rule == FERRY else "mean is 1 +- 0 below your baseline's"
    assert wanted in repr(found) and "baseline" in repr(found).splitlines()[0]


def test_a_baseline_that_the_contest_missed_still_wins_if_it_is_clearly_better(solve, monkeypatch):
    monkeypatch.setattr("icvar_jax.solving.solver.challenge", lambda pool: iter(()))
    assert route(solve(Quick((BRIDGE,)), baseline=always(FERRY))) == FERRY
    # Under limits it needs a certificate of its own, which the ford cannot get.
    monkeypatch.setattr("icvar_jax.solving.race.runs_of", _with_a_costly_baseline())
    for rule, wanted in (FERRY, "baseline"), (FORD, "guess"):
        found = solve(Quick((BRIDGE,)), baseline=always(rule), limits={"soaking": 0.1}, effort=0.2)
        assert found.method == wanted and found.certificate["soaking"].holds


def _with_a_costly_baseline():
    def misleading(pool):
        *runs, own = runs_of(pool)
        return [*runs, own.replace(returns=own.returns + 50)]

    return misleading


def test_a_safe_baseline_is_mixed_with_a_risky_fit_and_loads_only_with_its_code(solve, tmp_path):
    found = solve(Quick((FORD,)), baseline=always(FERRY), limits={"soaking": 0.1})
    assert found.certificate["soaking"].holds and set(found.episodes.returns) == {0, 3, 10}
    agents = [found.agent(jax.random.key(i)) for i in range(12)]
    seen = {(int(x.act()), x.q_values is None) for x in agents}
    assert seen == {(FORD, False), (FERRY, True)}
    found.save(path := tmp_path / "solution.npz")
    loaded = icvar.Solution.load(path, river(), baseline=always(FERRY))
    assert repr(loaded) == repr(found) and loaded.sizes == found.sizes
    with pytest.raises(ValueError, match=r"baseline=rule"):
        icvar.Solution.load(path, river())
    with pytest.raises(ValueError, match="another baseline"):
        icvar.Solution.load(path, river(), baseline=always(BRIDGE))
    with pytest.raises(ValueError, match="has no value"):
        icvar.SparseSampling(leaf_value=loaded)


def test_a_planner_or_a_mixed_solution_can_be_the_baseline(solve):
    found = solve(Quick((BRIDGE,)), baseline=icvar.SparseSampling(horizon=1))
    assert found(KEY, icvar.CategoricalBelief.initial(river()), 0) == FORD
    mixed = solve(Quick(), limits={"soaking": 0.1})
    found = solve(Quick((BRIDGE,)), baseline=mixed, limits={"soaking": 0.05})
    run = found.evaluate(KEY, 4000, progress=False)
    assert set(run.returns) == {0, 4, 10}
    assert run.events["soaking"].mean() < 0.05 + 3 * standard_error(run.events["soaking"])


def test_a_faulty_baseline_is_refused_before_any_fit(solve):
    with pytest.raises(ValueError, match="An action of this model looks like"):
        solve(Quick(stages=(1,), on_step=fail), baseline=lambda *_: jnp.zeros(2))


def test_an_edited_baseline_loses_its_agent(solve):
    chosen = [FERRY]
    found = solve(Quick((BRIDGE,)), baseline=lambda *_: chosen[0])
    chosen[0] = FORD
    with pytest.raises(ValueError, match="code of baseline"):
        found.agent(KEY)


@pytest.fixture
def clock(monkeypatch):
    """Each step of a fit takes a second, and all else next to nothing."""
    now = [0.0]

    def read():
        now[0] += 1e-4
        return now[0]

    for module in deadline, compare:
        monkeypatch.setattr(module, "time", types.SimpleNamespace(monotonic=read))
    steps = []

    def tick(problem, index):
        steps.append(index)
        now[0] += 1

    return types.SimpleNamespace(now=now, steps=steps, tick=tick)


def test_a_time_limit_thins_a_fit_out_to_its_last_step(solve, clock):
    found = solve(Quick(stages=(1000,), on_step=clock.tick), seconds=40)
    assert 25 < clock.now[0] < 40 and route(found) == FORD and "time limit" in repr(found)
    assert clock.steps[-1] == 999 and np.diff(clock.steps).max() < 40
    assert not solve(Quick(stages=(10,), on_step=clock.tick), seconds=40).notes


def test_a_time_limit_leaves_room_for_a_certificate_or_says_that_there_is_none(solve, clock):
    slow = Quick(stages=(1000,), on_step=clock.tick)
    assert solve(slow, limits={"soaking": 0.05}, seconds=200).certificate["soaking"].holds
    assert clock.now[0] < 200
    with pytest.warns(UserWarning, match="ran out of seconds, so its limits are not certified"):
        assert not solve(slow, limits={"soaking": 0.05}, seconds=1).certificate["soaking"].holds


def test_ctrl_c_in_the_last_episodes_shortens_them_and_a_second_gives_up(solve, monkeypatch):
    play, presses = measure.played, [KeyboardInterrupt]

    def interrupted(*given, **named):
        if presses:
            raise presses.pop()
        return play(*given, **named)

    monkeypatch.setattr(measure, "played", interrupted)
    found = solve(Quick(), effort=1)
    assert found.interrupted and len(found.episodes.returns) == 100
    presses += [KeyboardInterrupt] * 2
    with pytest.raises(KeyboardInterrupt):
        solve(Quick())


def test_the_sizes_follow_the_effort_and_the_device_and_are_recorded(solve, monkeypatch):
    small, large = (solve(Quick(), effort=x) for x in (0.1, 0.5))
    assert (small.sizes.device, small.sizes.effort) == ("cpu", 0.1)
    assert len(large.episodes.returns) == 5 * len(small.episodes.returns)
    monkeypatch.setattr(sizes, "platform", lambda: "gpu")
    wide = solve(Quick(), effort=0.1)
    assert wide.sizes.device == "gpu" and len(wide.episodes.returns) > len(large.episodes.returns)
