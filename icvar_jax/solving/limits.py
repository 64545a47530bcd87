"""What a user may ask of a policy, and what is refused before the work starts."""

import math
import numbers
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from icvar_jax.core.checks import check_choice, check_range
from icvar_jax.core.frozen import Frozen
from icvar_jax.models.dynamics import example_events
from icvar_jax.models.model import Model, discounted_steps
from icvar_jax.playing.episodes import Episodes

AIMS = ("mean", "cvar")
MOST_EPISODES = 100_000  # in one check, at an effort of 1
_LEAST_HITS, _LEAST_IN_TAIL = 10, 100


class Budget(Frozen):
    """As a limit of `solve`: the most that an event's expected discounted total may be."""

    total: float

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("A Budget", self.total, -math.inf, math.inf, "()")


class Limit(NamedTuple):
    """The CVaR at `alpha` of one number an episode, which at 1 is its mean, is at most `level`."""

    name: str
    kind: str  # "share" of episodes with an event, its discounted "total", or the "return"
    level: float
    alpha: float = 1.0
    most: float = math.inf  # that the number can be, if that is known from the event's type

    def samples(self, episodes: Episodes) -> np.ndarray:
        """`[E]`"""
        if self.kind == "return":
            return np.asarray(episodes.returns, float)
        found = episodes.events if self.kind == "share" else episodes.totals or {}
        return np.asarray(found[self.name], float)

    @property
    def least_episodes(self) -> int:
        """That could show it to hold, for a policy that does not avoid the event altogether."""
        if math.isinf(self.most):
            return math.ceil(_LEAST_IN_TAIL / self.alpha)
        return math.ceil(_LEAST_HITS * self.most / self.level)


def aim_of(name: str, report_alpha: float) -> Limit:
    """The figure of the returns that has this name, with no level."""
    check_choice("value of minimize", name, AIMS)
    return Limit(name, "return", math.inf, report_alpha if name == "cvar" else 1.0)


def limits_for(
    model: Model,
    given: Mapping[str, float | Budget] | None,
    num_steps: int,
    report_alpha: float,
    effort: float,
) -> list[Limit]:
    if not isinstance(given, Mapping | None):
        raise TypeError(f'limits must be a dict, such as {{"failure": 0.01}}, got {given!r}.')
    events = example_events(model) if given else {}
    reach = discounted_steps(model, num_steps)
    limits = []
    for name, level in (given or {}).items():
        if name not in AIMS and not events:
            raise ValueError(
                f"{type(model).__name__} has no events, so {name!r} cannot be limited. "
                'Define events(state, action, next_state), or limit "mean" or "cvar".'
            )
        check_choice("limit", name, [*events, *AIMS])
        if name in AIMS:
            limit = aim_of(name, report_alpha)._replace(level=_number(name, level))
        elif not isinstance(level, Budget):
            fix = f" It is a share of episodes. To limit a total, give icvar.Budget({level})."
            check_range(f"The limit on {name!r}", _number(name, level), 0, 1, "[)", fix)
            limit = Limit(name, "share", float(level), most=1.0)
        else:
            most = reach * events[name].size if events[name].dtype == bool else math.inf
            limit = Limit(name, "total", level.total, most=most)
        _check_provable(limit, MOST_EPISODES * max(effort, 1))
        limits.append(limit)
    return limits


def _number(name: str, level: object) -> float:
    is_number = isinstance(level, numbers.Real) or getattr(level, "shape", None) == ()
    if isinstance(level, bool) or not is_number or not math.isfinite(level):  # type: ignore[arg-type]
        raise ValueError(f"The limit on {name!r} must be a finite number, got {level!r}.")
    return float(level)  # type: ignore[arg-type]


def _check_provable(limit: Limit, most_episodes: float) -> None:
    if math.isinf(limit.most):
        if limit.least_episodes > most_episodes:
            least = _LEAST_IN_TAIL / most_episodes
            raise ValueError(f"To limit the CVaR, report_alpha must be at least {least:.2g}.")
    elif limit.level <= 0 or limit.least_episodes > most_episodes:
        raise ValueError(
            f"A limit of {limit.level:g} on {limit.name!r} is too small to certify in "
            f"{most_episodes:,.0f} episodes. Ask for at least "
            f"{_LEAST_HITS * limit.most / most_episodes:.2g}, or raise effort to play more."
        )
