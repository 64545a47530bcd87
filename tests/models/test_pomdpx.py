import gzip
import json
import pickle

import jax
import numpy as np
import pytest
import scipy.sparse

import icvar_jax as icvar
from icvar_envs import RockSample, TabularRockSample
from icvar_jax.models.dynamics import advance, initial_states, perceive
from icvar_jax.models.factored import flat
from icvar_jax.models.factored.network import Factor, Network, Variable
from icvar_jax.models.model import can_end
from icvar_jax.models.noise import Seed
from tests.models.random_pomdpx import RandomModel, chance
from tests.support import KEY, ROOT, data_file, exact, public_model, run_command, standard_error

PATH = ROOT / "docs/examples/reserve.pomdpx"
RESERVE = PATH.read_text()


@pytest.fixture
def read(tmp_path, monkeypatch):
    def read(text, factored=False):
        (path := tmp_path / "model.pomdpx").write_bytes(
            text.encode() if type(text) is str else text
        )
        with monkeypatch.context() as patch:
            patch.setattr(flat, "MAX_STATES", 0 if factored else flat.MAX_STATES)
            return icvar.read_pomdp(path)

    return read


def public(name):
    return icvar.read_pomdp(data_file(f"pomdpx-files/{name}.pomdpx"))


def q_values(model, **settings):
    return exact(model, icvar.CategoricalBelief.initial(model), **settings).q_values


@pytest.mark.slow
def test_random_models_read_back_as_tables(read):
    texts = ""
    for seed in range(120):
        truth = RandomModel(np.random.default_rng(seed))
        model, (chances, costs) = read(truth.text), truth.outcomes()
        texts += truth.text
        starts, states = truth.every(truth.before), truth.every(truth.after)
        assert list(model.state_names) == [truth.label(truth.before, x) for x in starts]
        np.testing.assert_allclose(model.initial, [chance(truth.start, x) for x in starts])
        np.testing.assert_allclose(model.transitions, chances.sum(3), atol=1e-12)
        paid = model.costs * model.transitions
        np.testing.assert_allclose(paid, (chances * costs).sum(3), atol=1e-11)
        seen = np.zeros_like(model.observations)
        for a, action in enumerate(truth.every(truth.actions)):
            assert model.action_names[a] == truth.label(truth.actions, action)
            for s, state in enumerate(states):
                for reading in truth.every(truth.sensors):
                    if p := chance(truth.readings, action | state | reading):
                        name = truth.label(truth.sensors + truth.shown, state | reading)
                        seen[a, s, model.observation_names.index(name)] = p
        np.testing.assert_allclose(model.observations, seen, atol=1e-12)
    assert all(form in texts for form in ("identity", "uniform", "* -", "- *", 'fullyObs="true'))


@pytest.mark.parametrize("seed", [3, 4, 10, 21])
def test_random_models_are_simulated_from_their_factors(read, seed):
    truth, count = RandomModel(np.random.default_rng(seed), reward_sees_readings=False), 40_000
    model, (chances, costs) = read(truth.text, factored=True), truth.outcomes()

    @jax.jit
    def simulate(model, actions):
        seeds, states = Seed.from_key(KEY).spread(count).fork(), initial_states(KEY, model, count)
        moved, paid = advance(model, seeds, states, actions)
        seen = perceive(model, seeds.named("seen"), moved, actions).observation
        log_probs = jax.vmap(model.observation_log_prob)(seen, moved, actions)
        return states, moved, seen, paid, log_probs

    def numbers(values, names):
        sizes = [len(truth.names[x]) for x in names]
        return np.ravel_multi_index([values[x] for x in names], sizes) if names else 0

    actions = np.arange(count) % len(chances)
    states, moved, seen, paid, log_probs = jax.device_get(simulate(model, actions))
    places = actions, *(numbers(x, truth.before) for x in (states, moved))
    places += (numbers(seen, truth.sensors),)
    np.testing.assert_allclose(paid, costs[places], atol=1e-5)
    np.testing.assert_allclose(
        np.exp(log_probs), chances[places] / chances.sum(3)[places[:3]], 1e-4
    )
    assert all((seen[x] == moved[x.replace("y", "x")]).all() for x in truth.shown)
    start = np.array([chance(truth.start, x) for x in truth.every(truth.before)])
    expected = chances * start[:, None, None] * np.bincount(actions)[:, None, None, None]
    found = np.bincount(np.ravel_multi_index(places, chances.shape), minlength=chances.size)
    assert (
        abs(found - expected.ravel()) <= 5 * np.sqrt(expected.ravel()) + (expected.ravel() > 0)
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize("factored", [False, True])
def test_what_is_fully_observed_is_seen_at_the_start_and_at_each_step(read, factored):
    model = read(RESERVE, factored)
    icvar.check_model(model)
    belief = icvar.ParticleBelief.initial(KEY, model, 4000)
    belief = belief.first_update(KEY, model, {"next_flock": "high"}).belief
    belief = belief.update(KEY, model, "fence", {"tracks": "some", "next_flock": "low"}).belief
    flock, threat = belief.states.values() if factored else divmod(belief.states, 2)
    assert belief.weights @ flock == 0
    # Fire: 0.5 to fall from high, and 0.2 for tracks. Foxes: 0.2 and 0.6.
    error = 0.5 / np.sqrt(0.3 * 0.35 * 4000 / 2)
    assert belief.weights @ threat == pytest.approx(0.1 / 0.22, abs=4 * error)


@pytest.mark.parametrize("factored", [False, True])
@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"tracks": "some"}, "each variable seen, as in .*'next_flock': 'low'"),
        ("some", "each variable seen"),
        ({"tracks": "sum", "next_flock": "low"}, "Unknown value of tracks 'sum'"),
        ({"tracks": 2, "next_flock": 0}, "Unknown value of tracks 2"),
        ({"tracks": 1, "next_flock": 0, "next_threat": 0}, "Unknown observed variable"),
    ],
)
def test_a_faulty_observation_is_refused(read, factored, given, message):
    model = read(RESERVE, factored)
    with pytest.raises(ValueError, match=message):
        icvar.ParticleBelief.initial(KEY, model, 4000).update(KEY, model, 0, given)


@pytest.mark.slow
def test_a_solution_sees_the_start_and_is_saved(read, tmp_path):
    model = read(RESERVE)
    value = icvar.solve_point_based(KEY, model, num_vectors=64, num_sweeps=8)
    starts = [icvar.CategoricalBelief(x) for x in ([1, 1, 0, 0], [0, 0, 1, 1])]
    ours = np.dot([0.7, 0.3], [value(belief) for belief in starts])
    returns = icvar.run_episodes(KEY, model, value.policy, num_episodes=500, num_steps=80).returns
    assert abs(returns.mean() - ours) < 4 * standard_error(returns)
    value.save(tmp_path / "value.npz")
    assert icvar.PointBasedValue.load(tmp_path / "value.npz", icvar.read_pomdp(PATH))
    with pytest.raises(ValueError, match="another problem"):
        icvar.PointBasedValue.load(tmp_path / "value.npz", read(RESERVE.replace("0 10", "0 11")))


@pytest.mark.slow
def test_a_factored_model_is_solved_and_known_again(read, tmp_path):
    model = read(RESERVE, factored=True)
    value = icvar.fit_state_value(KEY, pickle.loads(pickle.dumps(model)))
    # With the threat in view, it pays to work while the flock is low and to wait while it is high.
    moves = np.array([[0.2, 0.8], [0.5, 0.5]])
    wanted = np.linalg.solve(np.eye(2) - 0.9 * moves, [3, -10])
    low = icvar.ParticleBelief.from_states({"flock": [0], "threat": [1]})
    assert value(low) == pytest.approx(wanted[0], abs=0.3)
    value.save(tmp_path / "value.npz")
    reworded = RESERVE.replace(
        "- -</Instance><ProbTable>identity", "- -</Instance><ProbTable>1 0 0 1"
    )
    assert icvar.StateValue.load(tmp_path / "value.npz", read(reworded, factored=True))
    with pytest.raises(ValueError, match="another problem"):
        icvar.StateValue.load(tmp_path / "value.npz", read(RESERVE.replace("0 10", "0 11"), True))


# A flock that is low has died out, so it stays so and earns nothing.
FATAL = RESERVE.replace("-3 7", "0 7").replace("0.9 0.1 0.5 0.5", "1 0 0.5 0.5")
FATAL = FATAL.replace("foxes * -", "foxes high -").replace("fire * -", "fire high -")


@pytest.mark.slow
@pytest.mark.parametrize("factored", [False, True])
def test_a_dead_end_in_view_ends_the_episode(read, factored):
    model = read(FATAL, factored)
    icvar.check_model(model)
    episodes = icvar.run_episodes(KEY, model, lambda *_: 0, num_episodes=500, num_particles=20)
    # It starts high three times in ten, and then lasts two steps on average.
    assert abs(episodes.lengths.mean() - 0.6) < 4 * standard_error(episodes.lengths)
    for old, new in ("0 7", "1 7"), ("1 0 0.5", "0.99 0.01 0.5"), (' fullyObs="true"', ""):
        assert not can_end(read(FATAL.replace(old, new), factored))


def test_dead_ends_of_random_models():
    found = 0
    for seed in range(300):
        rng = np.random.default_rng(seed)
        old, new, act = (Variable(name, tuple("abc")) for name in ("x", "y", "a"))
        moves = np.where(rng.random((3, 3, 1)) < 0.7, np.eye(3), rng.dirichlet([1] * 3, (3, 3)))
        costs = 1.0 * (rng.random((3, 3, 3)) < 0.15)  # Like the moves: [action, before, after].

        def factor(parents, children, table):
            rows = scipy.sparse.csr_array(table.reshape(-1, 3 if children else 1))
            places = np.arange(rows.shape[0]).reshape([3] * len(parents))
            return Factor.of(parents, children, places, rows)

        tables = (factor((act, old), (new,), moves),), (), (factor((act, old, new), (), costs),)
        network = Network((act,), (old,), (new,), (True,), (), (), *tables)
        ends = [v for v in range(3) if (moves[:, v, v] == 1).all() and not costs[:, v, v].any()]
        assert network.dead_end() == ((old, ends[0]) if len(ends) == 1 else None)
        found += len(ends) == 1
    assert found > 50


def test_a_dead_end_changes_no_value(read, monkeypatch):
    ending = read(FATAL)
    monkeypatch.setattr(Network, "dead_end", lambda self: None)
    for aim in {"alpha": 0.3}, {"risk": icvar.Entropic(0.1)}:
        np.testing.assert_allclose(q_values(ending, **aim), q_values(read(FATAL), **aim))


@pytest.mark.slow
@pytest.mark.optimised
def test_episodes_that_end_are_as_long_as_a_discount_near_1_needs(read):
    text = FATAL.replace(">0.9<", ">0.999<").replace("1 0 0.5 0.5", "1 0 0.001 0.999")
    solution = icvar.solve(KEY, read(text.replace("0.7 0.3", "0 1")), effort=0.2)
    returns, wanted = solution.episodes.returns, -10 / (1 - 0.999**2)  # It only ever waits.
    assert solution.num_steps == 4603 and solution.predicted == pytest.approx(wanted, 1e-3)
    assert abs(returns.mean() - wanted) < 4 * standard_error(returns)


def test_a_reward_may_depend_on_the_observation(read):
    text = RESERVE.replace("<Parent>work flock", "<Parent>work tracks")
    # Tracks come with a chance of 0.4, and waiting then earns 10.
    assert q_values(read(text), horizon=1)[0] == pytest.approx(-4)
    assert q_values(read(text), horizon=1, risk=icvar.JointCVaR(0.5))[0] == pytest.approx(0)
    with pytest.raises(ValueError, match="<Func> whose <Parent> has an observation variable"):
        read(text, factored=True)


def test_only_a_large_table_leaves_out_what_is_predictable(read, monkeypatch):
    text = RESERVE.replace("0.7 0.3", "1 0").replace("0.2 0.8", "0 1")
    text = text.replace("0.9 0.1 0.5 0.5", "identity").replace("foxes * -", "* * -")
    text = text.replace("burn fire", "burn *")
    whole = read(text)
    monkeypatch.setattr(flat, "_MAX_READINGS", 3 * 4 * 2)
    assert len(whole.observation_names) == 4 and read(text).observation_names == ("none", "some")
    np.testing.assert_allclose(q_values(read(text), alpha=0.5), q_values(whole, alpha=0.5))
    assert not isinstance(read(RESERVE), icvar.TabularPOMDP)


LATIN = RESERVE.replace("UTF-8", "ISO-8859-1").replace("foxes", "renards-é")


@pytest.mark.parametrize(
    "data",
    [
        LATIN.encode("latin-1"),
        gzip.compress(LATIN.encode("latin-1")),
        LATIN.encode("utf-16"),
        LATIN.encode("utf-8-sig"),
        ("\n \n" + LATIN.replace("\n", "\r\n") + "\x1a").encode("latin-1"),
        LATIN.replace("<pomdpx ", '<pomdpx xmlns:="http://example.org" ').encode("latin-1"),
        LATIN.replace("<pomdpx ", "<!DOCTYPE pomdpx><pomdpx ").encode("latin-1"),
        LATIN.replace("0.7 0.3", "+.7 <!-- 0.5 -->3e-1").encode("latin-1"),
    ],
    ids=range(8),
)
def test_forms_that_real_files_take(read, data):
    model = read(data)
    assert model.state_names[0] == "low renards-é"
    np.testing.assert_allclose(model.initial, [0.35, 0.35, 0.15, 0.15])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("</Discount>", "</Discont>", "line 4, in <Discount>: This is not well-formed XML"),
        (">0.9<", ">0,9<", "line 4, <Discount>: The discount must be one number"),
        ("<Discount>0.9</Discount>", "", "line 2, <pomdpx>: It needs a <Discount>"),
        ("pomdpx", "html", "line 2, <html>: This is XML, but"),
        ("ObsFunction", "ObsFunc", "line 40, <ObsFunc>: This does not belong in <pomdpx>"),
        ('fullyObs="true"', 'fullyobs="true"', "line 6, <StateVar>: .*Did you mean 'fullyObs'"),
        ('fullyObs="true"', 'fullyObs="yes"', "line 6, <StateVar>: Unknown fullyObs 'yes'"),
        ('"next_threat"', '"flock"', "line 9, <StateVar>: The name 'flock' is taken"),
        ("low high", "low low", "line 7, <ValueEnum>: It takes names that all differ"),
        ("<ValueEnum>low high</ValueEnum>", "<NumValues>0</NumValues>", "at least 1"),
        ("<ValueEnum>low high</ValueEnum>", f"<NumValues>{10**50}</NumValues>", "the limit"),
        ("fence foxes", "fence fox", "line 31, <Instance>: .*threat 'fox'. Did you mean 'foxes'"),
        ("fence foxes", "fence", "line 31, <Instance>: It has 3 word"),
        ("0.7 0.3", "0.7", "line 19, <ProbTable>: Expected 2 number"),
        ("0.7 0.3", "0,7 0,3", "line 19, <ProbTable>: Expected a number .* '0,7'"),
        ("0.7 0.3", "nan 1", "line 19, <ProbTable>: Expected a number"),
        ("0.7 0.3", "-0.5 1.5", "line 19, <ProbTable>: The probability -0.5 is negative"),
        ("0.7 0.3", "identity", "line 19, <ProbTable>: `identity` needs"),
        ("-3 7", "uniform", "line 52, <ValueTable>: Expected a number"),
        ("0.2 0.8<", "0.2 0.9<", "line 31, <Entry>: .*work = fence, threat = foxes.* sum to 1.1"),
        ("<Parameter>\n", '<Parameter type="DD">\n', r'line 29, .*"DD" \(decision diagrams\)'),
        ("<Parent>next_threat", "<Parent>threat", "line 42, <Parent>: Unknown parent in <ObsF"),
        ("<Var>threat", "<Var>flock", "line 22, <Var>: Name a variable that has no other"),
        ("<pomdpx ", '<!DOCTYPE x [<!ENTITY a "b">]><pomdpx ', "line 2, <!DOCTYPE>: Entities"),
        ("<pomdpx ", '<!DOCTYPE x SYSTEM "x.dtd"><pomdpx ', "line 2, <!DOCTYPE>: Entities"),
        ("Manage", "<a>" * 100 + "</a>" * 100, "line 3, <a>: .*over 100 deep"),
        ("UTF-8", "ASCII-9", "line 1: The encoding 'ASCII-9' is unknown"),
        ("Manage", "\udce9", "line 3: This is not UTF-8 text"),
    ],
    ids=lambda x: ascii(x[:12]),
)
def test_refusals(read, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(RESERVE.replace(old, new).encode(errors="surrogateescape"))


def test_parents_in_a_circle_are_refused(read):
    text = RESERVE.replace("work threat flock", "work next_threat flock")
    with pytest.raises(ValueError, match=r"line 26, <StateTransitionFunction>: .* circle"):
        read(text.replace("<Parent>threat", "<Parent>next_flock"))


def test_a_table_past_the_limit_is_refused_before_it_is_made(read):
    text = RESERVE.replace("<ValueEnum>low high</ValueEnum>", "<NumValues>20000</NumValues>")
    text = text.replace("0.7 0.3", "uniform").replace("0.9 0.1 0.5 0.5", "uniform")
    with pytest.raises(ValueError, match=r"line 30, <Entry>: .* over the limit of 50,000,000"):
        read(text)


def test_commands_take_it():
    done = run_command(f"plan {PATH} --planner exact --alpha 1 --horizon 1 --json")
    assert json.loads(done.stdout)["value"] == pytest.approx(-3)
    assert run_command(f"models {PATH}").exit_code == 0


@pytest.mark.parametrize("name", ["Tiger", "Hallway"])
def test_public_files_equal_their_twins(name):
    ours, twin = public(name), public_model(f"{name}.pomdp")
    for alpha in 1, 0.3:
        np.testing.assert_allclose(*(q_values(x, alpha=alpha) for x in (ours, twin)), 1e-9, 1e-12)


@pytest.mark.slow
def test_the_public_rocksample_equals_ours():
    theirs, ours = public("RockSample_7_8"), TabularRockSample()
    names = "amn", "ams", "ame", "amw", "as", *(f"ac{k}" for k in range(8))
    order = [theirs.action_names.index(name) for name in names]
    beliefs = [icvar.CategoricalBelief.initial(x) for x in (theirs, ours)]
    for action, reading in (1, None), (6, "good"):  # Then a rock is one step away, and in doubt.
        beliefs = [
            beliefs[0].update(KEY, theirs, order[action], "ogood").belief,
            beliefs[1].update(KEY, ours, action, reading or "nothing").belief,
        ]
    for alpha in 1, 0.5:
        found, wanted = (
            exact(*x, alpha=alpha).q_values for x in zip((theirs, ours), beliefs, strict=True)
        )
        np.testing.assert_allclose(found[order], wanted, atol=1e-3)
        assert wanted.min() < -5


@pytest.mark.slow
def test_the_large_rocksample_keeps_its_factors_and_steps_as_ours():
    theirs, ours, rng = public("RockSample_11_11"), RockSample(11, 11), np.random.default_rng(0)
    names = "amn", "ams", "ame", "amw", "as", *(f"ac{k}" for k in range(11))
    order = np.array([theirs.action_names.index(name) for name in names])
    (x, y), good = rng.integers(11, size=(2, 5000)), rng.random((5000, 11)) < 0.5
    state = {"robot_0": 11 * x + y} | {f"rock{k}_0": 1 * good[:, k] for k in range(11)}
    twin = type(ours.initial_state(KEY))(x, y, good, np.zeros(5000, bool))
    actions, seeds = rng.integers(16, size=5000), Seed.from_key(KEY).spread(5000)
    moved, costs = jax.jit(advance)(theirs, seeds, state, order[actions])
    after, wanted = jax.jit(advance)(ours, seeds, twin, actions)
    np.testing.assert_array_equal(costs, wanted)
    np.testing.assert_array_equal(
        moved["robot_0"], np.where(after.ended, 121, 11 * after.x + after.y)
    )
    # The file's last check, ac10, repeats ac1, so it cannot sense its last rock.
    seen, checks = {"obs_sensor": 0 * x, "robot_1": moved["robot_0"]}, actions > 4
    checked = np.where(actions == 15, 6, actions)
    found = jax.jit(jax.vmap(theirs.observation_log_prob))(seen, moved, order[actions])
    wanted = jax.jit(jax.vmap(ours.observation_log_prob))(0 * x + 1, after, checked)
    np.testing.assert_allclose(np.exp(found[checks]), np.exp(wanted[checks]), atol=1e-5)


@pytest.mark.parametrize("name", ["Mosquito1", "TagAvoid", "gouldian4Exp", "small_full"])
def test_the_other_public_files_load(name):
    assert isinstance(public(name), icvar.TabularPOMDP)
