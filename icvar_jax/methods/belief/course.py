"""The course of a value of beliefs: walkers with a filter, and a backup of each listed action."""

from icvar_jax.backend.arrays import select
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.core.types import Array
from icvar_jax.learning.network import Network
from icvar_jax.methods.belief.backup import Frame, back_up
from icvar_jax.methods.belief.walkers import Walker, new_walker, walk
from icvar_jax.methods.iteration import Course, Examples
from icvar_jax.models.noise import Seed
from icvar_jax.risk.objectives import Objective


class BeliefCourse(Course[Walker]):
    frame: Frame
    objective: Objective
    origins: Belief  # a stack of beliefs at which walkers begin
    lifetime: Array  # the most steps of a walker
    looks: bool  # whether they begin with the model's first observation
    num_particles: int  # in a backup
    num_branches: int

    @property
    def scale(self) -> Array:
        return self.frame.basis.scale

    def born(self, seed: Seed) -> Walker:
        return new_walker(self.frame, seed, self.origins, self.lifetime, self.looks)

    def features(self, walker: Walker) -> Array:
        return self.frame.pooled(walker.belief, walker.steps_left)[0]

    def step(self, network: Network, seed: Seed, walker: Walker) -> tuple[Walker, Examples]:
        frame = self.frame
        belief = walker.belief
        left = walker.steps_left
        if isinstance(belief, ParticleBelief):
            belief = belief.resample(seed.named("view").key(), self.num_particles)
        q_values = back_up(frame, network, self.objective, seed, belief, left, self.num_branches)
        found = Examples(self.features(walker._replace(belief=belief)), left, q_values.min())
        moved, is_over = walk(frame, seed, walker, q_values)
        return select(is_over, self.born(seed), moved), found

    def values(self, network: Network, features: Array, steps_left: Array) -> Array:
        return self.frame.value(network, features, steps_left)
