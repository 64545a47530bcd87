"""The actor as a method: one fit, in which the prices of any limits move too."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import floats
from icvar_jax.backend.sizes import Sizes
from icvar_jax.beliefs.base import Belief
from icvar_jax.core.frozen import with_fields
from icvar_jax.core.promotion import standard_promotion
from icvar_jax.core.types import PRNGKey
from icvar_jax.episodes.limits import Limit
from icvar_jax.learning.teams import TEAMS, averaged, cosine_decay, side_by_side
from icvar_jax.methods.actor.backup import Frame
from icvar_jax.methods.actor.imitation import imitating
from icvar_jax.methods.actor.learning import Course, Pace, Report, Team, new_team, team_round
from icvar_jax.methods.actor.setup import first_learned, origins_for
from icvar_jax.methods.actor.survey import surveyed
from icvar_jax.methods.actor.value import ActorValue, frame_of, value_of
from icvar_jax.methods.base import WARM_SHARE, Method, Problem, Start, effective_horizon
from icvar_jax.models.actions import action_space
from icvar_jax.models.prices import priced, prices_of
from icvar_jax.planners.base import check_finite
from icvar_jax.risk.objectives import objective_of

_LEAST_ROUNDS = 10  # for the schedules to work
_RECENT = 32  # reports, that make its status and `held_out_error`
_LEAST_COMPARED = 600  # reports, that show whether a fit has levelled off
_HASTE = 3  # times the usual pace, through the rest of a fit that has levelled off
_LEVEL = 0.03  # in sizes of a value: a smaller gain, in the last third of the rounds so far
# Shares of a fit.
_WARM_UP = 0.04  # in which only the critic learns, since its first advice is noise
_SEARCHING = 0.5  # in which walkers get help, and scales move
_UNSTEERED = 0.25  # before prices move. A high price at first teaches to do nothing.
_DECIDING = 0.35  # after which it may hasten
_SCALING = 60.0, 0.15  # the logarithm of how far scales may move in all, and in one round
_STEERING = 10.0  # the same for a price, in all
_LEAST_NOISE = 0.4, 0.001  # of the actor, at first and at last
_FIRST_PRICE = 0.3  # of a whole event, in sizes of a value
# Of the room under a limit. A check needs the rest, and a real filter errs more than a walker's.
_AIMED = {"share": 0.6, "total": 0.95}


class _Fit(NamedTuple):
    key: PRNGKey
    problem: Problem
    course: Course
    teams: list[Team]
    num_rounds: int  # that have not begun
    begins_at: float  # that share of the schedules, since a warm start skips the search
    steers: bool  # whether prices move
    has_scales: bool  # whether the actor already relies on them
    reports: tuple[Report, ...] = ()  # of each team, in each round
    done: float = 0.0  # the share of its own schedule
    is_hasty: bool | None = None  # None until it is time to tell


class ActorMethod(Method[_Fit]):
    """Walkers follow an actor, a critic learns what comes of that, and the actor follows it.

    Attributes:
        width: of each network's three hidden layers.
        num_particles: of a walker.
        actor_rate, critic_rate: Adam's, at the start. They fall to near 0 by the end.
        origins: a stack of beliefs for walkers to begin at; by default the initial one.
    """

    width: int = 64
    num_particles: int = 128
    actor_rate: float = 1e-3
    critic_rate: float = 3e-3
    origins: Belief | None = None

    name = "actor"
    unit = "round"
    sets_prices = True
    advice = "Check that some actions keep the state bounded, or use fewer steps."

    def suits(self, problem: Problem) -> bool:
        return not (problem.has_parts or problem.lists_actions)

    @standard_promotion()
    def init(self, key: PRNGKey, problem: Problem, sizes: Sizes, start: Start) -> _Fit:
        model = priced(problem.model, {})
        like = cast(ActorValue | None, start.like)
        space_key, survey_key, own_key, team_key, round_key = jax.random.split(key, 5)
        space = action_space(space_key, model) if like is None else frame_of(like).space
        reach = effective_horizon(model, problem.target.horizon, "Give a horizon.")
        survey = surveyed(survey_key, model, space, reach)
        limits = sorted(problem.limits)  # by name, as in a dict that has passed through jit
        aims = floats(np.array([_aim(x) for x in limits]))
        frame = Frame(
            model=model,
            objective=objective_of(problem.target),
            horizon=problem.target.horizon,
            space=space,
            informs=jnp.asarray(survey.informs),
            events=tuple(x.name for x in limits),
            is_share=jnp.array([x.kind == "share" for x in limits], bool),
            units=floats(np.array([_unit(x) for x in limits])),
            is_mean=problem.is_mean,
        )
        origins = origins_for(own_key, model, survey, reach, self.num_particles, self.origins)
        learned = first_learned(own_key, frame, survey, self.width, like._learned if like else None)
        if like is None and start.baseline is not None:
            learned, origins = imitating(own_key, frame, learned, origins, start.baseline)
        given = prices_of(problem.model)
        worths = np.where(frame.is_share, 1, 1 / np.asarray(frame.units))
        prices = [given[x.name] for x in limits] if given else _FIRST_PRICE * survey.scale * worths
        learned = learned._replace(prices=floats(np.array(prices)))
        course = jax.device_put(Course(frame, origins, aims))
        keys = jax.random.split(team_key, TEAMS)
        rounds = sizes.effort * sizes.actor_rounds * (WARM_SHARE if like else 1)
        return _Fit(
            key=round_key,
            problem=problem,
            course=course,
            teams=[new_team(x, course, learned, sizes.actor_walkers) for x in keys],
            num_rounds=max(math.ceil(rounds), _LEAST_ROUNDS),
            begins_at=_SEARCHING * (like is not None),
            steers=not given,
            has_scales=like is not None or start.baseline is not None,
        )

    def next_stage(self, state: _Fit) -> int:
        return state.num_rounds

    def step(self, state: _Fit, index: int, count: int) -> _Fit:
        done = max(index / count, state.done)
        pace = self._pace(state, done, count)
        reports: list[Report]
        teams, reports = side_by_side(team_round, state.key, state.course, state.teams, index, pace)
        reports = jax.device_get(reports)
        check_finite(np.sum(reports))
        learned = averaged([team.learned for team in teams])
        state = state._replace(
            teams=[team._replace(learned=learned) for team in teams],
            num_rounds=0,
            reports=(*state.reports, *reports),
            done=done + (_HASTE if state.is_hasty else 1) / count,
        )
        if state.is_hasty is None and done >= _DECIDING:
            state = state._replace(is_hasty=_has_levelled(state))
        return state

    def has_converged(self, state: _Fit) -> bool:
        return state.done >= 1

    def status(self, state: _Fit) -> str:
        return f"cost={_mean_cost(state.reports[-_RECENT:]):.4g}"

    def value(self, state: _Fit) -> ActorValue:
        error = float(
            np.sqrt(np.mean(np.square([x.error for x in state.reports[-_RECENT:]] or 0.0)))
        )
        # The course's own model has been rounded, on its way to the device.
        frame = with_fields(state.course.frame, model=state.problem.model)
        return value_of(frame, state.teams[0].learned, state.problem.target, error)

    def _pace(self, state: _Fit, done: float, count: int) -> Pace:
        along = state.begins_at + (1 - state.begins_at) * done
        searching = max(1 - along / _SEARCHING, 0.0)
        decay = cosine_decay(along, 1)
        learns = done >= _WARM_UP
        scaling = min(_SCALING[0] / count, _SCALING[1]) * searching
        first, last = _LEAST_NOISE
        return Pace(
            actor_rate=self.actor_rate * decay * learns,
            critic_rate=self.critic_rate * decay,
            basis_rate=scaling * (learns or not state.has_scales),
            scale_rate=scaling,
            price_rate=_STEERING / count * (state.steers and along >= _UNSTEERED),
            least_noise=last + first * (1 - along),
            help=searching,
        )


def _has_levelled(state: _Fit) -> bool:
    """Prices need all the rounds, and so does a fit that is short already."""
    if state.course.frame.events or len(state.reports) < _LEAST_COMPARED:
        return False
    third = len(state.reports) // 3
    now = _mean_cost(state.reports[-third:])
    gain = _mean_cost(state.reports[-2 * third : -third]) - now
    return gain < _LEVEL * math.hypot(now, state.teams[0].learned.scale)


def _mean_cost(reports: Sequence[Report]) -> float:
    return float(
        sum(x.cost * x.num_starts for x in reports) / max(sum(x.num_starts for x in reports), 1)
    )


def _aim(limit: Limit) -> float:
    return limit.least + _AIMED[limit.kind] * (limit.level - limit.least)


def _unit(limit: Limit) -> float:
    return limit.level - limit.least or 1.0
