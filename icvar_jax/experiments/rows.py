"""A sweep's rows, in batches of those that one compiled program can compute together."""

import itertools
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np

from icvar_jax.agents.agent import view
from icvar_jax.backend.arrays import joined, named_leaves, num_bytes, take
from icvar_jax.backend.devices import chosen_devices, num_cores, put
from icvar_jax.backend.mapping import map_parallel
from icvar_jax.backend.packing import Own, Shared, can_share, form_of, pack, unpack
from icvar_jax.backend.parallel import Job
from icvar_jax.backend.timing import timed
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import native
from icvar_jax.beliefs.stacks import initial_belief
from icvar_jax.core.frozen import Frozen, arguments, overrides, with_fields
from icvar_jax.core.identity import following
from icvar_jax.core.types import Array, Json, Numeric, PRNGKey, Result, Row
from icvar_jax.experiments.branches import BranchAxis, in_blocks
from icvar_jax.models.model import Model
from icvar_jax.planners.base import NOT_FINITE, Planner, needs_host, plan_once, working_bytes
from icvar_jax.planners.decision import Decision, action_labels
from icvar_jax.planners.evaluation import evaluate_policy, evaluation_bytes, policy_value
from icvar_jax.planners.policy import Policy
from icvar_jax.planners.settings import Blocks, TreeSettings
from icvar_jax.planners.spread import num_shares

SEEDS = 2**32  # how many there are
_MAX_BELIEF_BYTES = 2**26  # of one batch
_Part = tuple[int, Decision | np.ndarray, float, float]  # first row, results, and two times


class Problem(Frozen):
    """All that determines a row, apart from its seed and its place in the stack."""

    planner: Planner
    model: Model
    policy: Policy | None  # to evaluate, in place of planning
    belief: Belief | None  # the same in all rows, or else made for each
    stack: Belief | None  # to take those from
    num_particles: int | None

    def start(self, seed: Numeric, place: Numeric) -> tuple[PRNGKey, Belief]:
        """A row's key and belief, given its `place` in any stack."""
        belief_key, key = jax.random.split(jax.random.key(seed))
        if self.stack is None:
            return key, self.belief or initial_belief(belief_key, self.model, self.num_particles)
        belief_key, key = (jax.random.fold_in(x, place) for x in (belief_key, key))
        return key, view(belief_key, take(self.stack, place), self.num_particles)


class Point(NamedTuple):
    """The rows of one problem, but for their starts and some of the planner's numbers."""

    problem: Problem
    numbers: np.ndarray
    starts: np.ndarray  # the seed, plus `SEEDS` times the place in any stack
    levels: dict[str, np.ndarray]  # by the planner's name for each

    def some(self, rows: slice) -> "Point":
        return Point(self.problem, self.numbers[rows], self.starts[rows], take(self.levels, rows))


_Batch = list[Point]
Columns = dict[str, list[Json]]


def solved(
    points: Iterable[Point], settings: Callable[[np.ndarray], Columns], branches: BranchAxis
) -> Iterator[list[Row]]:
    """The points' rows with their results, as they finish. Raises at a value that is not finite."""
    for numbers, parts in _early(_started(x, branches) for x in _batches(points)):
        for start, result, seconds, compiling in parts:
            found = _columns(result)
            given = settings(numbers[start : start + (count := len(found["value"]))])
            times = {"seconds": [seconds / count] * count}
            times["compile_seconds"] = [compiling] + [0.0] * (count - 1)
            yield [row for row in _rows(given | found | times) if row["value"] is not None]
            if None in found["value"]:
                row = _rows(given)[found["value"].index(None)]
                raise FloatingPointError(NOT_FINITE.format(f" for the row {row}"))


def _rows(columns: Columns) -> list[Row]:
    rows = zip(*columns.values(), strict=True)
    return list(map(dict, map(zip, itertools.repeat(list(columns)), rows)))


def checked_bytes(problem: Problem) -> int:
    """The working memory of one row. Raises if it is past a limit."""
    belief = _belief_shapes(problem)
    native(belief).check(problem.model)
    if problem.policy is None:
        return working_bytes(problem.planner, problem.model, belief)
    assert isinstance(problem.planner, TreeSettings)
    return evaluation_bytes(problem.planner, problem.model, belief, problem.policy)


def _belief_shapes(problem: Problem) -> Belief:
    with following(problem := _without_solver(problem)):
        return _start.eval_shape(problem, np.uint32(0), np.uint32(0))[1]


def _without_solver(problem: Problem) -> Problem:
    """What `start` needs, so that it is compiled once for all sizes of planner."""
    return with_fields(problem, planner=None, policy=None)


_start = jax.jit(Problem.start)


def _batches(points: Iterable[Point]) -> Iterator[_Batch]:
    waiting: dict[Hashable, _Batch] = {}
    room: dict[Hashable, int] = {}  # for more rows
    for point in points:
        form = form_of(problem := point.problem)
        while len(point.starts):
            if not (room.get(form) and can_share(problem, waiting[form][0].problem)):
                yield from [waiting[form]] if form in waiting else []
                drawn = 0 if problem.belief else num_bytes(_belief_shapes(problem))
                waiting[form], room[form] = [], max(1, _MAX_BELIEF_BYTES // (drawn + 1))
            count = min(room[form], len(point.starts))
            waiting[form].append(point.some(np.s_[:count]))
            point, room[form] = point.some(np.s_[count:]), room[form] - count
    yield from waiting.values()


def _early(batches: Iterator[Result]) -> Iterator[Result]:
    """The same, but a few are started before their turn, so that they compile meanwhile."""
    started = deque(itertools.islice(batches, min(num_cores(), 4)))
    for batch in batches:
        started.append(batch)
        yield started.popleft()
    yield from started


def _started(batch: _Batch, branches: BranchAxis) -> tuple[np.ndarray, Iterator[_Part]]:
    rows = np.concatenate([point.numbers for point in batch])
    if blocks := _blocks_for(batch[0].problem, len(rows), branches):
        batch = [point._replace(problem=_in_blocks(point.problem, blocks)) for point in batch]
    elif not _can_batch(batch[0].problem, len(rows)):
        return rows, _singly(batch)
    job, seconds, compiling = timed(_job, batch)
    return rows, _together(job, seconds / len(rows), compiling)


def _blocks_for(problem: Problem, num_rows: int, branches: BranchAxis) -> Blocks | None:
    if (
        problem.policy is not None
        or len(branches.values) < 2
        or num_rows < len(chosen_devices(problem))
    ):
        return None
    checked_bytes(problem)
    alike = branches.among(problem.num_particles)
    return alike.shared(problem.planner, problem.model, _belief_shapes(problem))


def _in_blocks(problem: Problem, blocks: Blocks) -> Problem:
    return with_fields(problem, planner=in_blocks(problem.planner, blocks))


def _can_batch(problem: Problem, num_rows: int) -> bool:
    """Too few rows to go round the workers go one by one, since a large tree can use them all."""
    special = needs_host(problem.planner) or overrides(problem.planner, "plan")
    divides = isinstance(problem.planner, TreeSettings) and num_shares(problem.planner) > 1
    return not special and num_rows >= max(len(chosen_devices(problem)), divides * num_cores())


def _singly(batch: _Batch) -> Iterator[_Part]:
    def solve(problem: Problem, key: PRNGKey, belief: Belief) -> Decision | Array:
        if problem.policy is None:
            return _brief(problem.planner.plan(key, problem.model, belief))
        settings = arguments(problem.planner)
        return evaluate_policy(key, problem.model, belief, problem.policy, **settings)

    for i, (point, k) in enumerate((x, k) for x in batch for k in range(len(x.starts))):
        levels = {name: float(x[k]) for name, x in point.levels.items()}
        leaves = _with_levels(jax.tree.leaves(point.problem), point.problem, levels)
        problem = jax.tree.unflatten(jax.tree.structure(point.problem), leaves)
        place, seed = divmod(int(point.starts[k]), SEEDS)
        try:
            result, seconds, compiling = timed(solve, problem, *problem.start(seed, place))
        except FloatingPointError:
            result = np.nan
            seconds = 0
            compiling = 0
        yield i, jax.tree.map(lambda x: np.asarray(x)[None], result), seconds, compiling


def _job(batch: _Batch) -> Job:
    problems = [with_fields(point.problem, stack=None) for point in batch]
    where = put(jax.random.key(0), chosen_devices(problems[0]))
    shared, own = pack(problems, [len(point.starts) for point in batch])
    own = _with_levels(own, problems[0], joined(point.levels for point in batch))
    items = own, *_starts(batch, where)
    return Job(_row, where, shared, items, lambda: checked_bytes(batch[0].problem))


def _with_levels(leaves: Own, problem: Problem, levels: Mapping[str, Numeric]) -> Own:
    """Leaves in the order of the problem's, with these in place of some of its planner's."""
    if not levels:
        return leaves
    names = (name.removeprefix("planner.") for name in named_leaves("", problem))
    return [levels.get(name, leaf) for name, leaf in zip(names, leaves, strict=True)]


def _starts(batch: _Batch, where: PRNGKey) -> tuple[Array, Belief | None]:
    """Each row's key and drawn belief. Rows that differ only in the planner share them."""
    problems = []
    seeds = []
    places = []
    total = 0
    for _, group in itertools.groupby(batch, lambda point: id(point.problem.model)):
        points = list(group)
        distinct, place = np.unique(joined(p.starts for p in points), return_inverse=True)
        places.append(place + total)
        total += len(distinct)
        problems.append(_without_solver(points[0].problem))
        seeds.append(distinct)
    shared, own = pack(problems, list(map(len, seeds)))
    size = 8 * num_bytes(_belief_shapes(problems[0]))
    items = own, *(x.astype(np.uint32) for x in divmod(np.concatenate(seeds), SEEDS))
    starts = map_parallel(_drawn, where, shared, items, lambda: size, progress=False)
    return take(starts, np.concatenate(places))


def _together(job: Job, seconds_a_row: float, tracing: float) -> Iterator[_Part]:
    parts = iter(job)
    while (found := timed(next, parts, None))[0] is not None:
        (start, stop, results), seconds, compiling = found
        seconds += (stop - start) * seconds_a_row
        yield start, results, seconds, compiling + tracing * (start == 0)


def _drawn(
    _: PRNGKey, shared: Shared, item: tuple[Own, Array, Array]
) -> tuple[Array, Belief | None]:
    own, place, seed = item
    key, belief = (problem := unpack(shared, own)).start(seed, place)
    return jax.random.key_data(key), None if problem.belief else belief


def _row(_: PRNGKey, shared: Shared, item: tuple[Own, PRNGKey, Belief]) -> Decision | Array:
    problem = unpack(shared, item[0])
    key = item[1]
    planner = problem.planner
    model = problem.model
    belief = problem.belief or item[2]
    if problem.policy is None:
        return _brief(plan_once(planner, key, model, belief))
    return policy_value(key, (planner, model, problem.policy, None), belief)


def _brief(decision: Decision) -> Decision:
    unused = "actions successor_values successor_weights visits tree effective_sample_size"
    return with_fields(decision, **dict.fromkeys(unused.split()))


def _columns(result: Decision | np.ndarray) -> Columns:
    """From results `[n]`. Infinity and NaN, which JSON lacks, become None."""

    def listed(x: np.ndarray) -> list[Json]:
        return (
            x if (finite := np.isfinite(x)).all() else np.where(finite, x, np.array(None))
        ).tolist()

    if not isinstance(result, Decision):
        return {"value": listed(result)}
    q_values = listed(np.transpose(result.q_values))
    columns = {"value": listed(result.value), "action": action_labels(result)}
    names = result.action_names or range(len(q_values))
    columns |= {f"q.{name}": q for name, q in zip(names, q_values, strict=True)}
    if result.tree_full is not None:
        columns["tree_full"] = result.tree_full.tolist()
    return columns
