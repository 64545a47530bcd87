"""A verdict on whether any policy meets some limits."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from icvar_jax.agents.export import export_agent
from icvar_jax.agents.live import Coverage, LiveAgent
from icvar_jax.backend.deadline import Deadline
from icvar_jax.backend.progress import note
from icvar_jax.backend.sizes import sizes_for
from icvar_jax.beliefs.base import Belief
from icvar_jax.core.checks import check_alpha
from icvar_jax.core.frozen import with_fields
from icvar_jax.core.types import FilePath, PRNGKey
from icvar_jax.episodes.certificate import (
    CUT_COUNT,
    ERROR_PROBABILITY,
    Bound,
    all_hold,
    bound_line,
    bounds_of,
    unended,
)
from icvar_jax.episodes.compare import CLEAR, Score, doubling, new_record, standard_error
from icvar_jax.episodes.games import game_for
from icvar_jax.episodes.intervals import rate_of
from icvar_jax.episodes.length import steps_to_end
from icvar_jax.episodes.limits import (
    Budget,
    Limit,
    check_provable,
    counts_unended,
    limits_for,
    with_length,
)
from icvar_jax.episodes.loop import Game
from icvar_jax.episodes.run import Episodes, episodes_table, played
from icvar_jax.io.display import Table, printable
from icvar_jax.io.sameness import Origin
from icvar_jax.models.components.model import service_life
from icvar_jax.models.model import Model
from icvar_jax.planners.base import check_key_and_model
from icvar_jax.planners.policy import Policy, is_open_ended, own_steps

_CLEAR_CHANCE = 0.00135  # of a normal draw beyond `CLEAR` standard errors


class _Asked(NamedTuple):
    game: Game
    limits: tuple[Limit, ...]
    is_open: bool  # whether nobody named the episodes' length
    report_alpha: float


class Verdict(Mapping[str, Bound]):
    """What `certify` found. By limit, it holds the same as `Solution.certificate`.

    Attributes:
        holds: whether all the limits are shown to hold, at 95% confidence.
        broken: the names of those that clearly do not. Any others that fail were too close to tell.
        episodes: those that it rests on.
        num_steps: their length.
    """

    def __init__(self, asked: _Asked, episodes: Episodes, bounds: dict[str, Bound]) -> None:
        self._asked = asked
        self._bounds = bounds
        self._origin = Origin(asked.game.agent, "agent")
        self.holds = all_hold(bounds)
        self.broken = tuple(x.name for x in asked.limits if _is_broken(x, episodes))
        self.episodes = episodes
        self.num_steps = asked.game.num_steps

    def __getitem__(self, name: str) -> Bound:
        return self._bounds[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._bounds)

    def __len__(self) -> int:
        return len(self._bounds)

    def __bool__(self) -> bool:
        """As `holds`. A mapping's own rule would make `if certify(...)` always true."""
        return self.holds

    def agent(self, key: PRNGKey, *, resume: FilePath | None = None) -> LiveAgent:
        """The very policy and filter that were judged, for one episode on a real system.

        Args:
            resume: as for `Solution.agent`.
        """
        self._check_unchanged()
        coverage = Coverage(self.num_steps, self._check_unchanged) if self.holds else None
        return LiveAgent(key, self._asked.game.agent, coverage, resume)

    def export(self, folder: FilePath) -> None:
        """Write that agent into `folder`, with a script that runs it with JAX alone."""
        self._check_unchanged()
        export_agent(folder, self._asked.game.agent, self.num_steps if self.holds else None)

    def __repr__(self) -> str:
        return verdict_table(self).text()

    def _repr_html_(self) -> str:
        return verdict_table(self).html()

    def _check_unchanged(self) -> None:
        if change := self._origin.change(self._asked.game.agent):
            raise ValueError(f"Since the verdict, {change}. Certify it again, or undo that.")


def certify(
    key: PRNGKey,
    model: Model,
    policy: Policy,
    *,
    limits: Mapping[str, float | Budget],
    world: Model | None = None,
    num_steps: int | None = None,
    report_alpha: float = 0.1,
    num_particles: int | None = None,
    num_filter_particles: int | None = None,
    belief: Belief | None = None,
    effort: float = 1.0,
    seconds: float | None = None,
    progress: bool = True,
) -> Verdict:
    """Find whether a policy meets `limits`, at 95% confidence.

    It doubles its episodes until each limit is shown to hold, or clearly does not. A limit that
    fails is no error: see the verdict's `holds`. Ctrl-C gives the verdict so far.

    Args:
        policy: `policy(key, belief, step)`, a planner or a `Solution`.
        limits, report_alpha, num_steps: as for `solve`. A solution that was given a number of steps
            keeps it.
        world, num_particles, num_filter_particles, belief: as for `run_episodes`.
        effort: a factor on the most episodes, which is 100,000.
        seconds: it starts no doubling that would end later than this.
        progress: whether to show bars, and the bounds after each doubling.
    """
    deadline = Deadline.after(seconds)
    check_key_and_model(key, model)
    check_alpha(report_alpha, "report_alpha")
    sizes = sizes_for(effort)
    game = game_for(
        model,
        policy,
        world=world,
        num_steps=num_steps,
        num_particles=num_particles,
        num_filter_particles=num_filter_particles,
        belief=belief,
    )
    named_steps = num_steps or (None if is_open_ended(policy) else own_steps(policy))
    named_steps = named_steps or service_life(model)
    stated, steps = limits_for(game.world, limits, named_steps, report_alpha)
    if not stated:
        raise ValueError('There is nothing to certify. Give limits, such as {"failure": 0.01}.')
    for limit in stated:
        check_provable(limit, sizes)

    def trial(length: int) -> Episodes:
        longer = with_fields(game, num_steps=length)
        return played(key, longer, sizes.episode_batch, probes=False, progress=progress)

    if named_steps is None:
        steps = max(steps, own_steps(policy) or 0)
        steps = steps_to_end(trial, steps) if counts_unended(stated) else steps
        stated = [with_length(game.world, limit, steps) for limit in stated]
    game = with_fields(game, num_steps=steps)
    asked = _Asked(game, tuple(stated), named_steps is None, report_alpha)
    first = math.ceil(max(sizes.episode_batch, *(limit.least_episodes for limit in stated)))
    most = max(sizes.check_episodes * effort, first)
    return _verdict(key, asked, first, most, deadline, progress)


def verdict_table(verdict: Verdict) -> Table:
    asked = verdict._asked
    table = episodes_table(verdict.episodes, asked.report_alpha)
    lines = [bound_line(name, bound) for name, bound in verdict.items()]
    for name, bound in verdict.items():
        if name in verdict.broken:
            lines.append(f"The limit on {printable(name)} is clearly broken.")
        elif not bound.holds:
            lines.append(f"{printable(name)} is too close to tell. More effort or time may do it.")
    subject = "the model, not the world" if asked.game.other_world is None else "the given world"
    lines.append(
        f"That is at 95% confidence, for {verdict.num_steps:,} steps, and about {subject}."
    )
    if asked.is_open and np.any(verdict.episodes.out_of_steps):
        lines.append(f"{CUT_COUNT} If that is no failure, give num_steps.")
    table.lead = unended(verdict.episodes, verdict.num_steps)
    table.note = "\n".join([*lines, table.note])
    return table


def _verdict(
    key: PRNGKey, asked: _Asked, first: int, most: float, deadline: Deadline, progress: bool
) -> Verdict:
    """The looks share the error probability, so stopping at the first clear one is no trick."""
    num_looks = 1 + math.ceil(math.log2(most / first))
    record = new_record(key, asked.game, first, probes=True, progress=progress)
    verdict = None
    try:
        for (record,) in doubling([record], most, deadline, progress):  # noqa: B020
            bounds = bounds_of(record.episodes, asked.limits, ERROR_PROBABILITY / num_looks)
            verdict = Verdict(asked, record.episodes, bounds)
            if all(bound.holds or name in verdict.broken for name, bound in bounds.items()):
                break
            note(f"Too close to tell from {record.count:,} episodes.", progress)
    except KeyboardInterrupt:
        if verdict is None:
            raise
    assert verdict is not None
    return verdict


def _is_broken(limit: Limit, episodes: Episodes) -> bool:
    samples = limit.samples(episodes)
    if limit.kind == "share":
        return bool(rate_of(samples, _CLEAR_CHANCE).low > limit.level)
    figure, influence = Score(alpha=limit.alpha).of(samples)
    return figure - CLEAR * standard_error(influence) > limit.level
