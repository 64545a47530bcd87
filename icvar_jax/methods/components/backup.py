"""Q-values of joint actions, and of the changes of single parts.

A joint action leads to a great many sets of readings. The mean over them needs only each part's own
mean, and is exact. A risk adds what each part's reading does while the others stay at their means.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from icvar_jax.backend.arrays import exact_dot, floats, pad_axes, pick
from icvar_jax.beliefs import forecast
from icvar_jax.beliefs.components import ComponentBelief
from icvar_jax.core.types import Array, Numeric
from icvar_jax.learning.network import Network
from icvar_jax.methods.components.frame import Frame, failure_charges, structures_of
from icvar_jax.methods.components.network import Terms
from icvar_jax.methods.components.outcomes import Outcomes, Shares, outcomes_of, spans
from icvar_jax.models.components.structure import Structure, chance_down
from icvar_jax.models.noise import ParticleNoise, Seed

_BRANCHES = 128  # sets of readings, for a CVaR. The mean and an entropic risk need none.


class Singles(NamedTuple):
    """Of each part, while the others keep to one joint action."""

    q_values: Array  # [A, n] of its own actions, with no charge for a visit
    premiums: Array | None = None  # [A, n] what the risk in its reading adds to those
    swings: Array | None = None  # [O, n] what each reading adds


class Backup(NamedTuple):
    """Of one belief."""

    frame: Frame
    network: Network
    steps_left: Numeric
    outcomes: Outcomes
    before: Array  # [F] each failure's chance
    seed: Seed

    def singles(self, action: Array) -> Singles:
        """Around the joint `action` `[n]`."""
        frame = self.frame
        chances, shares, means = self.outcomes
        own = self._shares(action[None])
        found = [_with_slopes(x, own.chances) for x in structures_of(frame.model)]

        def figures(instead: Shares) -> tuple[Array, Array]:
            gaps = instead.chances - own.chances
            downs = [down[..., None] + slopes * gaps for down, slopes in found]
            sums = own.sums.sum(-1, keepdims=True) + instead.sums - own.sums
            return self._figures(sums, jnp.stack(downs) if downs else gaps[None][:0])

        sure, usual = figures(means)
        if frame.is_mean:
            return Singles(sure + usual)
        _, risky = figures(shares)
        places = spans(frame.model)
        swings = [risky[x] - mean for x, mean in zip(places, usual, strict=True)]
        pairs = zip(swings, places, strict=True)
        premiums = jnp.stack([frame.objective.measure(x, chances[y]) for x, y in pairs])
        return Singles(sure + usual + premiums, premiums, jnp.concatenate(swings))

    def q_values(self, actions: Array, near: Singles) -> Array:
        """`[C]` of joint `actions` `[C, n]`, with the readings' effects from one that is `near`."""
        frame = self.frame
        own = self._shares(actions)
        downs = forecast.chances_down(structures_of(frame.model), own.chances)
        sure, usual = self._figures(own.sums.sum(-1), downs)
        means = sure + usual + frame.model.visit_cost * (actions > 0).any(1)
        if near.swings is None:
            return means
        taken = floats(actions[:, None] == jnp.arange(len(near.q_values))[:, None])
        if frame.objective.tilts:  # An entropic risk adds up over independent parts.
            return means + (taken * near.premiums).sum((1, 2))
        totals = exact_dot(taken.reshape(len(taken), -1), self._drawn(near.swings))
        return means + frame.objective.measure(totals.T)

    def _shares(self, actions: Array) -> Shares:
        """`[_, C, n]` for `[C, n]`."""

        def chosen(means: Array) -> Array:
            found = means[:, :1]
            for a in range(1, means.shape[1]):
                found = jnp.where(actions == a, means[:, a, None], found)
            return found

        return Shares(*map(chosen, self.outcomes.means))

    def _figures(self, sums: Array, downs: Array) -> tuple[Array, Array]:
        """`[...]`: the part of a Q-value that lies outside the objective's measure, and inside."""
        frame = self.frame
        left = self.steps_left
        before = pad_axes(self.before, sums.ndim)
        charges = failure_charges(frame.model, frame.horizon, left)
        chances = forecast.Downs(before, *downs[: len(before), :2].swapaxes(0, 1))
        certain, uncertain = forecast.failure_costs(charges, chances, frame.objective)
        cost = uncertain + sums[0]
        later = frame.value(self.network, Terms(sums[1], downs[:, 2:]), left - 1)
        later *= frame.model.discount
        return (certain, cost + later) if frame.objective.joint else (certain + cost, later)

    def _drawn(self, swings: Array) -> Array:
        """`[A n, B]`: those of drawn readings, shifted so that their means are exact."""
        chances = self.outcomes.chances
        uniform = ParticleNoise(self.seed, _BRANCHES).uniform(chances.shape[1:])
        rows = []
        for span in spans(self.frame.model):
            places = pick(chances[span][:, None], uniform)
            drawn = sum(jnp.where(places == z, x, 0) for z, x in enumerate(swings[span]))
            rows.append(drawn - jnp.mean(drawn, 0) + (chances[span] * swings[span]).sum(0))
        return jnp.concatenate(rows, 1).T


def backup_of(
    frame: Frame, network: Network, seed: Seed, belief: ComponentBelief, steps_left: Numeric
) -> Backup:
    model = frame.model
    before = jnp.zeros(len(model._layout.failures))
    if model._layout.has_rises:
        before = forecast.chances_down(model._layout.structures, belief.part_chances(model))
    outcomes = outcomes_of(frame, network, belief, steps_left)
    return Backup(frame, network, steps_left, outcomes, before, seed)


def _with_slopes(structure: Structure, chances: Array) -> tuple[Array, Array]:
    """A failure's chances `[...]`, and how each changes with the parts' `[..., n]`."""
    down, pull_back = jax.vjp(lambda x: chance_down(structure, x), chances)
    return down, pull_back(jnp.ones_like(down))[0]
