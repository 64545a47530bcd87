"""A frontier's rows: solving for each risk level, and playing what was found."""

import dataclasses

import jax

from icvar_jax.core.types import PRNGKey, Row, Settings
from icvar_jax.episodes.estimate import flat
from icvar_jax.episodes.intervals import num_needed
from icvar_jax.episodes.run import run_episodes
from icvar_jax.io.describe import plain
from icvar_jax.io.sameness import Origin
from icvar_jax.models.model import Model
from icvar_jax.planners.policy import Policy
from icvar_jax.planners.sparse import SparseSampling
from icvar_jax.risk.measures import Entropic, Risk
from icvar_jax.solving.contest import spread_of
from icvar_jax.solving.search import Aim, Search, suits_point_based
from icvar_jax.solving.setting import setting_for
from icvar_jax.solving.solution import Solution

_LEVELS = (0.25, 0.5, 0.75, 1, 1.25, 1.5, 2)  # Aversions, times the spread of the neutral returns.
_PILOT_EPISODES = 1000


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
        self._neutral: Search | None = None
        self.origin: Origin | None = None  # The caller sets it, once its rows are done.
        self._episode_key, model = jax.random.fold_in(self.key, 2), self.model
        self._num_levels = 1 + len(_LEVELS) if self.risks is None else len(self.risks)
        # Beyond these limits it would take minutes.
        small = suits_point_based(model) and len(model.initial) <= 2000 and model.discount <= 0.99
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
            is_level = index < self._num_levels
            search = self._search(self._risk(index) if is_level else None)
            count, place = self.sizes["num_episodes"], None if is_level else 0
            self.solutions[index] = search.solution(self._episode_key, count, place)
        return self.solutions.get(index)

    def _search(self, risk: Risk | None) -> Search:
        if risk is None and self._neutral is not None:
            return self._neutral
        guide = None if risk is None else self._search(None)
        sizes = {name: x for name, x in self.sizes.items() if name != "num_episodes"}
        setting = setting_for(self.key, self.model, **sizes)
        work = sizes["num_steps"], self.effort, self.progress
        found = Search(self.key, self.model, Aim(None, risk), *work, guide, setting)
        found.run()
        self._neutral = guide or found
        return found

    def _risk(self, index: int) -> Risk | None:
        if self.risks is not None or not index:
            return self.risks[index] if self.risks else None
        count = min(self.sizes["num_episodes"], _PILOT_EPISODES)
        spread = spread_of(self._search(None).record.returns(count))
        return Entropic(float(f"{_LEVELS[index - 1] / spread:.2g}"))

    def _described(self, solution: Solution) -> tuple[Row, Policy]:
        """A level's own columns, and the solution or a tree in front of it."""
        row: Row = {"name": str(solution.risk or "risk-neutral"), "method": solution.method}
        row["held_out_error"] = getattr(solution.value, "held_out_error", None)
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
