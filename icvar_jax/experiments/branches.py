"""One program for all the values of N_b in a sweep whose rows are quicker than compiling."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from icvar_jax.backend.arrays import length, num_bytes
from icvar_jax.backend.devices import cpu_layout, num_cores
from icvar_jax.beliefs.base import Belief
from icvar_jax.core.frozen import with_fields
from icvar_jax.models.model import Model, finite_actions
from icvar_jax.planners.base import Planner
from icvar_jax.planners.settings import Blocks, branchings
from icvar_jax.planners.sparse import SparseSampling

_CPU_BLOCK, _ACCELERATOR_BLOCK = 16, 64  # branches
_SLOWER = 1.25  # than a program of its own
# Leaves times the bytes of a belief, that take one core about as long as to compile a plan.
_COMPILATION = 2e9


class BranchAxis(NamedTuple):
    values: Sequence[int]
    rows_each: int
    particles: Sequence[int] = ()  # for each value, if they depend on it

    def among(self, num_particles: int | None) -> "BranchAxis":
        """The values whose beliefs have one shape."""
        pairs = zip(self.values, self.particles, strict=False)
        alike = [value for value, count in pairs if count == num_particles]
        return BranchAxis(alike, self.rows_each) if self.particles else self

    def shared(self, planner: Planner, model: Model, belief: Belief) -> Blocks | None:
        """How this planner's N_b fits the common program, or None if it is better without."""
        if type(planner) is not SparseSampling or planner.screening:
            return None
        if planner.leaf_value is not None or not (levels := branchings(planner)):
            return None
        unit = self.rows_each * num_bytes(belief) * length(finite_actions(model)) ** levels
        cores = num_cores() if cpu_layout() else 1

        def waste(count: int) -> float:
            """A tree of its own could use every core, and in a batch it has one."""
            blocked = _SLOWER * _whole_blocks(count) ** levels / min(cores, self.rows_each)
            return unit * (blocked - count**levels / cores)

        sharing = {x for x in self.values if waste(x) < _COMPILATION}
        if len(sharing) < 2 or planner.num_branches not in sharing:
            return None
        return Blocks(planner.num_branches, _whole_blocks(max(sharing)))


def in_blocks(planner: Planner, blocks: Blocks) -> Planner:
    return with_fields(planner, num_branches=_block(), _blocks=blocks)


def _block() -> int:
    return _CPU_BLOCK if cpu_layout() else _ACCELERATOR_BLOCK


def _whole_blocks(count: int) -> int:
    return _block() * math.ceil(count / _block())
