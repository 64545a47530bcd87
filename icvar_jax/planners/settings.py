"""The settings of a sampled tree, and the memory that they call for."""

import dataclasses
import math
import warnings
from typing import NamedTuple

from icvar_jax.backend.arrays import num_bytes
from icvar_jax.backend.memory import check_memory, chunk_bytes
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import native
from icvar_jax.core.checks import check_choice, check_optional_sizes, check_sizes, is_traced
from icvar_jax.core.frozen import STATIC, Frozen
from icvar_jax.core.types import Device, Numeric
from icvar_jax.models.model import Model
from icvar_jax.planners.base import Planner, check_policy
from icvar_jax.planners.leaf import LeafValue, as_leaf_value, traits, warn_if_milder
from icvar_jax.planners.levels import Division, Share, num_tiles
from icvar_jax.planners.policy import usual_particles
from icvar_jax.planners.screening import Screen, screen_for
from icvar_jax.risk.measures import JointCVaR, Risk
from icvar_jax.risk.objectives import check_objective

SAMPLING = ("independent", "shared")
_MAX_DEPTH = 50  # Each level is compiled separately.
_WORKSPACE = 3  # Working memory of an expansion, in units of the beliefs it creates.
_PARTICLES_PER_ROOT, _MOST_PARTICLES = 16, 2**14
_MIN_BLOCK = 64  # branches. Fewer would not fill a processor's vectors.


class Blocks(Frozen):
    """Branches drawn a block at a time, so that one program serves any N_b up to `most`."""

    total: Numeric  # N_b
    most: int


class TreeSettings(Frozen):
    """What sparse sampling and policy evaluation share. `SparseSampling` documents the fields."""

    _: dataclasses.KW_ONLY
    alpha: float | None = None
    risk: Risk | None = None
    horizon: int = 3
    num_branches: int = 16
    cost_alpha: float = 1.0
    sampling: str = "independent"
    leaf_value: LeafValue | None = None
    depth: int | None = None
    memory_budget: int | None = None
    max_beliefs: int = 10**9
    screening: bool | None = dataclasses.field(default=None, metadata=STATIC)
    _screen: Screen | None = dataclasses.field(default=None, init=False, metadata=STATIC)
    _devices: tuple[Device, ...] = dataclasses.field(default=(), init=False, metadata=STATIC)
    _share: Share | None = dataclasses.field(default=None, init=False)
    _blocks: Blocks | None = dataclasses.field(default=None, init=False)  # each of `num_branches`

    def __post_init__(self) -> None:
        check_objective(self.alpha, self.risk, self.cost_alpha)
        super().__post_init__()
        check_sizes(
            horizon=self.horizon, num_branches=self.num_branches, max_beliefs=self.max_beliefs
        )
        check_optional_sizes(memory_budget=self.memory_budget, depth=self.depth)
        check_choice("sampling", self.sampling, SAMPLING)
        self._set(leaf_value=as_leaf_value(self.leaf_value, self.horizon))
        beyond = self.horizon - depth_of(self)
        if beyond < 0 or (beyond > 0 and self.leaf_value is None):
            raise ValueError("depth must be at most the horizon, and below it needs a leaf_value.")
        self._set(screening=bool(self.screening) or None, _screen=_screen_of(self))
        alpha = self.risk.alpha if isinstance(self.risk, JointCVaR) else self.alpha
        if alpha is None or is_traced(alpha):
            return
        if alpha < 1 and alpha * self.num_branches <= 1 and branchings(self):
            warnings.warn(
                f"alpha={alpha:g} is at most 1/num_branches, so each CVaR is the worst of "
                f"{self.num_branches} branches and a lower alpha changes nothing. "
                f"Use num_branches > {1 / alpha:.0f} to resolve the tail.",
                stacklevel=3,
            )


def _screen_of(settings: TreeSettings) -> Screen | None:
    if not settings.screening:
        return None
    if settings.risk is not None:
        raise ValueError(
            "screening passes over the children outside a CVaR's tail, but risk= counts them all. "
            "Use alpha=, or leave out screening."
        )
    if is_traced(settings.alpha):
        raise ValueError("screening sizes its trees by alpha, so make the planner outside jit.")
    is_deep = branchings(settings) > 1
    return screen_for(settings.alpha or 1.0, settings.num_branches) if is_deep else None


@check_policy.register
def _check(settings: TreeSettings, model: Model) -> None:
    if settings.leaf_value is None:
        return
    steps_left = settings.horizon - depth_of(settings)
    traits(settings.leaf_value).check(model, settings, steps_left)
    if isinstance(settings, Planner):
        warn_if_milder(settings.leaf_value, settings)


@usual_particles.register
def _usual_particles(settings: TreeSettings) -> int:
    """Their bias falls as 1 / P and the branches' noise as 1 / sqrt(N_b), so these keep in step.

    A power of two, so that neighbouring N_b share a program.
    """
    wanted = _PARTICLES_PER_ROOT * math.sqrt(max(settings.num_branches, TreeSettings.num_branches))
    return min(2 ** math.ceil(math.log2(wanted)), _MOST_PARTICLES)


def depth_of(settings: TreeSettings) -> int:
    return settings.depth or settings.horizon


def branchings(settings: TreeSettings) -> int:
    """Levels that draw successors. The last needs only costs, unless something depends on them."""
    needed = settings.leaf_value is not None or isinstance(settings.risk, JointCVaR)
    return depth_of(settings) - (not needed)


def division_of(settings: TreeSettings) -> Division:
    return settings._share or settings._devices


class Footprint(NamedTuple):
    """How a tree is cut to fit the memory budget."""

    working_bytes: int
    tile_sizes: list[int]  # the nodes of each level that are valued together
    block: int  # the branches of a node that are drawn together


def plan_memory(
    settings: TreeSettings, model: Model, belief: Belief, num_actions: int, extra: int = 0
) -> Footprint:
    """With `extra` bytes for each node. Raises if the tree is past a limit."""
    width = num_actions * settings.num_branches
    levels = branchings(settings)
    instead = "Lower the horizon or num_branches, or use PFTDPW or POMCPOW to plan deep."
    digits = levels * math.log10(width)
    leaves: float = width**levels if digits <= 30 else math.inf
    if settings._screen and digits <= 30:
        leaves = settings._screen.num_leaves(num_actions, settings.num_branches, levels)
    if leaves > settings.max_beliefs:
        raise ValueError(
            f"This tree has ({num_actions} actions x {settings.num_branches} branches)^{levels} = "
            f"{10 ** (digits % 1):.1f}e{int(digits)} leaf beliefs, over the limit of "
            f"{settings.max_beliefs:,}. {instead} Or raise max_beliefs."
        )
    if depth_of(settings) > _MAX_DEPTH:
        raise ValueError(f"A sampled tree has at most {_MAX_DEPTH} levels. {instead}")
    one = _WORKSPACE * num_bytes(belief)
    scratch = num_actions * native(belief).scratch_bytes(model)
    last = num_actions * one + scratch
    if settings.leaf_value is not None:
        last = one + traits(settings.leaf_value).working_bytes(belief)
    budget = chunk_bytes(settings.memory_budget)
    count = settings.num_branches
    group = settings._screen.group if settings._screen else 1
    groups = math.ceil(count / group)
    fit = max(budget // (num_actions * one), _MIN_BLOCK)
    block = group * math.ceil(groups / num_tiles(groups, max(fit // group, 1)))
    inner = num_actions * block * one + scratch
    if settings._blocks is not None or block != count:  # All their costs and values are kept.
        most = count if settings._blocks is None else settings._blocks.most
        inner += _WORKSPACE * 8 * num_actions * most
    nodes = [inner + extra] * levels + [last + extra]
    size = sum(min(node * width**k, max(node, budget)) for k, node in enumerate(nodes))
    size *= 3 if settings._screen else 1  # The pilots and the inner trees are no larger.
    fix = "Use fewer branches or particles, or a lower memory_budget."
    check_memory(size, f"A tree with {width:,} successors of each belief", fix)
    return Footprint(size, [max(1, budget // node) for node in nodes], block)
