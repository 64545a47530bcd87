"""Teams that train copies of one network side by side, and then take their mean."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np

from icvar_jax.backend.threads import thread_pool
from icvar_jax.backend.xla import Program, tuned_jit
from icvar_jax.core.types import PRNGKey, PyTree

Team = TypeVar("Team")
Report = TypeVar("Report")
TEAMS = 2  # One program keeps only one core busy.
_LAST_RATE = 0.02  # of the first


def side_by_side(
    team_round: Program, key: PRNGKey, course: PyTree, teams: list[Team], index: int, pace: PyTree
) -> tuple[list[Team], list[Report]]:
    """Round `index` of each, and their reports, by `team_round(key, course, team, n, pace)`."""
    run = team_round.compile(key, course, teams[0], 0, pace)
    with thread_pool(TEAMS) as submit:
        places = enumerate(teams, index * TEAMS)
        calls = [submit(run, key, course, team, place, pace) for place, team in places]
        done = [call.result()[0] for call in calls]
    return [team for team, _ in done], [report for _, report in done]


@tuned_jit
def averaged(copies: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *each: sum(each) / len(each), *copies)


def cosine_decay(index: float, count: int) -> float:
    """A factor on the learning rate."""
    return float(_LAST_RATE + (1 - _LAST_RATE) * (1 + np.cos(np.pi * index / count)) / 2)
