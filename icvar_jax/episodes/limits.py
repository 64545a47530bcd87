"""What a user may ask of a policy, and what is refused before the work starts."""

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from icvar_jax.backend.sizes import Sizes
from icvar_jax.core.checks import check_choice, check_range
from icvar_jax.core.frozen import Frozen
from icvar_jax.episodes.intervals import ROUNDING
from icvar_jax.episodes.length import default_steps, steps_to_fade
from icvar_jax.episodes.run import Episodes, steadiest
from icvar_jax.models.dynamics import example_events
from icvar_jax.models.model import Model, can_end, discounted_steps
from icvar_jax.models.ranges import episode_range, step_range
from icvar_jax.models.tabular.tables import has_exact_belief

AIMS = ("mean", "cvar")
_LEAST_HITS = 10  # episodes at the worst that a limit must allow, or hardly any policy could pass
_LEAST_IN_TAIL = 100  # episodes, for a CVaR
_NEGLIGIBLE = 0.002  # of a limit: what may be left to come, after the last step of an episode


class Unsound(ValueError):
    """A fault of the model or the request that would spoil any policy's figures."""


class Budget(Frozen):
    """A limit on an event's expected discounted total, for `solve` or `certify`.

    Attributes:
        total: that limit.
        most: the greatest amount that one step can add. No sample shows that a mean is small
            unless something limits what it missed. A flag or a tabular model needs none.
    """

    total: float
    most: float | None = None

    def __post_init__(self) -> None:
        for name, given in ("A Budget", self.total), ("A Budget's most", self.most or 0):
            if not isinstance(given, numbers.Real) and getattr(given, "shape", None) != ():
                raise ValueError(
                    f"{name} must be one number, got {given!r}. Give each event its own."
                )
            check_range(name, given, -math.inf, math.inf, "()")
        super().__post_init__()


class Limit(NamedTuple):
    """The CVaR at `alpha` of one number an episode, which at 1 is its mean, is at most `level`."""

    name: str
    kind: str  # "share" of episodes with an event, its discounted "total", or the "return"
    level: float
    alpha: float = 1.0
    most: float = math.inf  # that the number can be
    least: float = 0.0  # the same, or a guess if nothing limits it
    rest: float = 0.0  # that an episode which was cut short could still add
    step: tuple[float, float] = (-math.inf, math.inf)  # the range of what one step adds

    def samples(self, episodes: Episodes) -> np.ndarray:
        """`[E]`"""
        is_cut = True if episodes.out_of_steps is None else episodes.out_of_steps
        if self.kind == "share":
            return np.maximum(episodes.events[self.name], self.rest * is_cut).astype(float)
        if self.kind == "return":
            found = steadiest(episodes) if self.alpha == 1 else episodes.returns
        else:
            found = (episodes.totals or {})[self.name]
        return np.asarray(found, float) + self.rest * is_cut

    @property
    def least_episodes(self) -> float:
        """That could show it to hold, for a policy that does not avoid the event altogether."""
        in_tail = _LEAST_IN_TAIL / self.alpha if self.kind == "return" else 0
        if self.level >= self.most:
            return max(in_tail, _LEAST_HITS)
        if self.level <= self.least:
            return math.inf
        width = (self.most - self.least) / (self.level - self.least)
        return max(in_tail, _LEAST_HITS * width / self.alpha)

    def check_range(self, episodes: Episodes) -> None:
        """Refuse to go on if a step has passed the range that its bound rests on."""
        if self.kind == "share":
            return
        met = episodes._met
        low, high = met.cost if self.kind == "return" else dict(met.amounts).get(self.name, (0, 0))
        least, most = (
            x + sign * ROUNDING * abs(x) for x, sign in zip(self.step, (-1, 1), strict=True)
        )
        if least <= low and high <= most:
            return
        found = high if high > most else low
        if self.kind == "return":
            declared = "cost_range of ({:g}, {:g})".format(*self.step)
            fault = f"A step cost {found:g}, outside the model's {declared}. Widen cost_range"
        else:
            stated = f"its Budget's most of {self.step[1]:g}"
            fault = f"A step added {found:g} to {self.name!r}, over {stated}. Raise that"
        raise Unsound(f"{fault}: a certificate holds only within it.")


def aim_of(name: str, report_alpha: float) -> Limit:
    """The figure of the returns that has this name, with no level."""
    check_choice("value of minimize", name, AIMS)
    return Limit(name, "return", math.inf, report_alpha if name == "cvar" else 1.0)


def limits_for(
    model: Model,
    given: Mapping[str, float | Budget] | None,
    num_steps: int | None,
    report_alpha: float,
) -> tuple[list[Limit], int]:
    """The limits, and the length of their episodes.

    Without `num_steps`, a limit is on all that could happen. So what an episode could still add at
    its last step counts against it, and episodes are long enough to make that little.
    """
    if not isinstance(given, Mapping | None):
        raise TypeError(f'limits must be a dict, such as {{"failure": 0.01}}, got {given!r}.')
    limits = [_limit(model, *pair, report_alpha) for pair in (given or {}).items()]
    sums = (x for x in limits if x.kind != "share")
    fading = (
        steps_to_fade(model, x.step[1], _NEGLIGIBLE * (abs(x.level) or x.step[1])) for x in sums
    )
    steps = num_steps or max(default_steps(model), *fading, 0)
    return [with_length(model, x, steps, is_open=num_steps is None) for x in limits], steps


def counts_unended(limits: Iterable[Limit]) -> bool:
    """Whether an episode that is cut short counts as having an event."""
    return any(limit.kind == "share" and limit.rest for limit in limits)


def check_provable(limit: Limit, sizes: Sizes) -> None:
    most_episodes = sizes.most_checked
    if limit.kind == "return" and _LEAST_IN_TAIL / limit.alpha > most_episodes:
        least = _LEAST_IN_TAIL / most_episodes
        raise ValueError(
            f"To limit or minimize the CVaR, report_alpha must be at least {least:.2g}."
        )
    if limit.least_episodes > most_episodes:
        share = _LEAST_HITS / most_episodes / limit.alpha
        reach = f", since one episode can come to {limit.most:.4g}" * (limit.kind != "share")
        raise ValueError(
            f"A limit of {limit.level:g} on {limit.name!r} is too small to certify in "
            f"{most_episodes:,.0f} episodes{reach}. Ask for at least "
            f"{limit.least + share * (limit.most - limit.least):.4g}, or raise effort to play more."
        )


def _limit(model: Model, name: str, level: float | Budget, report_alpha: float) -> Limit:
    events = example_events(model)
    if name not in AIMS and not events:
        raise ValueError(
            f"{type(model).__name__} has no events, so {name!r} cannot be limited. "
            'Define events(state, action, next_state), or limit "mean" or "cvar".'
        )
    check_choice("limit", name, [*events, *AIMS])
    if name in AIMS:
        limit = aim_of(name, report_alpha)._replace(level=_number(name, level))
        step = step_range(model, None)
        fix = "Declare a finite cost_range, or for gymnax reward_range."
    elif isinstance(level, Budget):
        limit = Limit(name, "total", level.total)
        step = _budget_range(model, name, level.most)
        fix = f"Say the most that one step can add, as in icvar.Budget({level.total:g}, most=10)."
    else:
        fix = f" It is a share of episodes. To limit a total, give icvar.Budget({level})."
        check_range(f"The limit on {name!r}", _number(name, level), 0, 1, "[)", fix)
        return Limit(name, "share", float(level), most=1.0)
    if math.isinf(step[1]):
        raise ValueError(
            f"Nothing limits what one step can add to {name!r}, so no number of episodes could "
            f"rule out a rare and huge one. {fix}"
        )
    return limit._replace(step=step)


def _budget_range(model: Model, name: str, most: float | None) -> tuple[float, float]:
    """Of one step. A `most` that the model belies is refused, since no episode need show it."""
    low, high = step_range(model, name)
    if most is None:
        return low, high
    # Of several flags, it may be that only one is ever true.
    certain = high if has_exact_belief(model) else min(high, 1)
    if math.isfinite(high) and certain > most + ROUNDING * abs(most):
        raise ValueError(
            f"A step can add {certain:g} to {name!r}, over its Budget's most of {most:g}. "
            "Leave out most, since the model shows it."
        )
    return low, max(min(high, most), 0.0)


def with_length(model: Model, limit: Limit, num_steps: int, is_open: bool = True) -> Limit:
    """With its range in episodes of that length. If it `is_open`, the user has named none."""
    if limit.kind == "share":
        # If no episode can end, a share is of those steps, and an agent takes no more.
        return limit._replace(rest=float(is_open and can_end(model)))
    event = None if limit.kind == "return" else limit.name
    found = episode_range(model, event, limit.step, num_steps)
    rest = found.rest if is_open else 0.0
    if math.isinf(rest):
        raise ValueError(
            f"With no discount, nothing limits what an episode can add to {limit.name!r}. "
            "Give num_steps, such as num_steps=100."
        )
    least = limit.step[0] * discounted_steps(model, num_steps)
    if math.isinf(least):  # Most amounts are never negative, unless their limit is.
        least = 2 * min(limit.level, 0)
    return limit._replace(most=found.total + rest, least=least, rest=rest)


def _number(name: str, level: object) -> float:
    is_number = isinstance(level, numbers.Real) or getattr(level, "shape", None) == ()
    if isinstance(level, bool) or not is_number or not math.isfinite(level):  # type: ignore[arg-type]
        raise ValueError(f"The limit on {name!r} must be a finite number, got {level!r}.")
    return float(level)  # type: ignore[arg-type]
