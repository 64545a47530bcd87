"""A frontier's rows: solving for each risk level, and playing what was found."""

import dataclasses

import jax
import numpy as np

from icvar_jax.core.types import PRNGKey, Row, Settings
from icvar_jax.episodes.estimate import flat
from icvar_jax.episodes.intervals import num_needed
from icvar_jax.episodes.run import played, run_episodes
from icvar_jax.io.describe import plain
from icvar_jax.io.sameness import Origin
from icvar_jax.methods.point_based.method import has_few_states
from icvar_jax.models.model import Model
from icvar_jax.planners.policy import Policy
from icvar_jax.planners.sparse import SparseSampling
from icvar_jax.risk.measures import Entropic, Risk
from icvar_jax.solving.contest import Contest
from icvar_jax.solving.filters import filter_for
from icvar_jax.solving.fit import fit
from icvar_jax.solving.pool import Outcome, Pool
from icvar_jax.solving.reprice import neutral_spread
from icvar_jax.solving.request import Request, request_for
from icvar_jax.solving.result import solution_of
from icvar_jax.solving.solution import Solution

_LEVELS = (0.25, 0.5, 0.75, 1, 1.25, 1.5, 2)  # Aversions, times the spread of the neutral returns.
# Beyond these, one more row for the point-based policy would take minutes.
_MAX_STATES = 2000
_MAX_DISCOUNT = 0.99


@dataclasses.dataclass
class Levels:
    """The rows are the risks, then perhaps the point-based policy, then the user's own."""

    key: PRNGKey
    model: Model
    risks: list[Risk | None] | None  # None for the usual ones
    own: list[tuple[str, Policy]]
    depth: int | None
    sizes: Settings  # of the episodes
    report_alpha: float
    effort: float
    progress: bool

    def __post_init__(self) -> None:
        self.solutions: dict[int, Solution | None] = {}
        self._neutral: Contest | None = None
        self.origin: Origin | None = None  # The caller sets it, once its rows are done.
        self._episode_key = jax.random.fold_in(self.key, 2)
        model = self.model
        self._num_levels = 1 + len(_LEVELS) if self.risks is None else len(self.risks)
        small = has_few_states(model) and len(model.initial) <= _MAX_STATES
        small = small and model.discount <= _MAX_DISCOUNT
        self.num_solved = self._num_levels + (self.risks is None and small)

    def row(self, index: int) -> Row:
        """With its "solution", which is not for the file."""
        if (solved := self.solution(index)) is None:
            name, policy = self.own[index - self.num_solved]
            row: Row = {"name": str(name), "build": f"planners[{name!r}]"}
        elif index == self._num_levels:
            row = {"name": "point-based", "build": "icvar.solve_point_based(key, model).policy"}
            policy = solved
        else:
            row, policy = self._described(solved)
        if solved is not None and policy is solved:
            episodes = solved.episodes
        else:
            settings: Settings = self.sizes | {"progress": self.progress}
            episodes = run_episodes(self._episode_key, self.model, policy, **settings)
        row["episodes_needed"] = num_needed(episodes.returns, self.report_alpha)
        summary = flat(episodes.summary(self.report_alpha))
        return plain({"name": row["name"], **summary, **row}) | {"solution": solved}

    def solution(self, index: int) -> Solution | None:
        if index < self.num_solved and index not in self.solutions:
            if self.origin and (change := self.origin.change(self.model)):
                raise ValueError(f"The rows are of another model: {change}. Run frontier again.")
            self.solutions[index] = self._solved(index)
        return self.solutions.get(index)

    def _solved(self, index: int) -> Solution:
        is_level = index < self._num_levels
        request = self._request(self._risk(index) if is_level else None)
        contest = self._fitted(request)
        if not is_level:  # The point-based value was the first candidate.
            contest = contest._replace(leader=0)
        count = self.sizes["num_episodes"]
        episodes = played(
            self._episode_key, contest.best.record.game, count, progress=self.progress
        )
        return solution_of(Pool(request, (contest,), outcome=Outcome(np.ones(1), episodes, {})))

    def _request(self, risk: Risk | None) -> Request:
        sizes = self.sizes
        work: Settings = {"effort": self.effort, "progress": self.progress}
        request = request_for(self.key, self.model, risk=risk, num_steps=sizes["num_steps"], **work)
        particles = sizes["num_particles"], sizes["num_filter_particles"]
        return request._replace(filter=filter_for(self.key, self.model, *particles))

    def _fitted(self, request: Request) -> Contest:
        """Each level starts from the fits for the mean."""
        if self._neutral is None:
            neutral = self._request(None)
            empty = Contest(neutral.problem, neutral.sizes)
            *_, self._neutral = fit(neutral, empty, None, neutral.deadline)
        if request.problem.target.risk is None:
            return self._neutral
        empty = Contest(request.problem, request.sizes)
        *_, found = fit(request, empty, self._neutral, request.deadline)
        return found

    def _risk(self, index: int) -> Risk | None:
        if self.risks is not None or not index:
            return self.risks[index] if self.risks else None
        neutral = self._fitted(self._request(None))
        self._neutral, spread = neutral_spread(neutral, self.sizes["num_episodes"])
        return Entropic(float(f"{_LEVELS[index - 1] / spread:.2g}"))

    def _described(self, solution: Solution) -> tuple[Row, Policy]:
        """A level's own columns, and the solution or a tree in front of it."""
        row: Row = {"name": str(solution.risk or "risk-neutral"), "method": solution.method}
        row["held_out_error"] = solution.value.error
        level = solution.risk and f"icvar.{solution.risk}"
        again = self.sizes | {
            "num_episodes": 2,
            "effort": None if self.effort == 1 else self.effort,
        }
        rest = "".join(f", {name}={x}" for name, x in again.items() if x is not None)
        row["build"] = f"icvar.frontier(key, model, risks=[{level}]{rest}).solutions[0]"
        if self.depth is None:
            return row, solution
        risk = f"risk={level}, " * (level is not None)
        tree = f"{risk}horizon={self.depth}, sampling='shared', leaf_value={row['build']}"
        row["build"] = f"icvar.SparseSampling({tree})"
        return row, SparseSampling(
            risk=solution.risk, horizon=self.depth, sampling="shared", leaf_value=solution
        )
