"""Two independent particle filters of one history: one to value it, and one to choose."""

from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import Batch, native
from icvar_jax.beliefs.particle import ParticleBatch, ParticleBelief
from icvar_jax.core.frozen import with_fields
from icvar_jax.core.types import Action, Array
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed, Sharing
from icvar_jax.planners.levels import Level
from icvar_jax.risk.objectives import Objective


class Judged(Belief):
    """Each observation comes from one of the `own` particles, after they have all moved.

    Given the history, their mean weights are then exactly the true belief's, however few they are.
    The `judge` hears the same observations, so its errors are independent of theirs.
    """

    own: ParticleBelief
    judge: ParticleBelief


class JudgedBatch(Batch):
    beliefs: Judged
    axis = 1

    def successors(
        self, seed: Seed, model: Model, action: Action, objective: Objective, siblings: Sharing
    ) -> tuple[Judged, Array]:
        assert siblings is not None  # Otherwise the source would be stepped afresh.
        step = seed, model, action, objective, siblings
        own, cost, percept = ParticleBatch(self.beliefs.own).observed_successors(*step)
        apart = siblings.scenario.named("judge")
        judge = ParticleBatch(self.beliefs.judge).following(apart, model, action, percept)
        return with_fields(self.beliefs, own=own, judge=judge), cost


native.register(Judged, JudgedBatch)


def own_view(level: Level) -> Level:
    beliefs = level.beliefs
    return level.replace(beliefs=beliefs.own) if isinstance(beliefs, Judged) else level


def judges_view(level: Level) -> Level:
    """A belief without particles is its own judge, with other random numbers."""
    assert level.scenarios is not None
    return level.replace(
        beliefs=level.beliefs.judge if isinstance(level.beliefs, Judged) else level.beliefs,
        seeds=level.seeds.named("judge"),
        scenarios=level.scenarios.named("judge"),
    )
