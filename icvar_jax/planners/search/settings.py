"""The settings that all four searches share."""

import dataclasses
import math
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

from icvar_jax.backend.kernel import holds_scatters
from icvar_jax.core.checks import check_choice, check_optional_sizes, check_range, check_sizes
from icvar_jax.core.frozen import STATIC
from icvar_jax.core.types import Settings
from icvar_jax.planners.base import Planner

Widening: TypeAlias = tuple[float, float]  # (k, exponent)
_MAX_SIMULATIONS = 2**30  # Visits are counted in 32 bits.
_MAX_PATHS = 4096  # side by side
_TABLE_1 = {
    "lasertag": {"action_widening": (5, 0), "observation_widening": (5, 0.5)},
    "lightdark": {"action_widening": (8, 0), "observation_widening": (10, 0.01)},
}


class Search(Planner):
    """The settings of every tree search.

    Attributes:
        horizon: the number of costs summed.
        num_simulations: the budget; 2,000 if neither it nor `seconds` is given.
        seconds: a budget in wall time, compilation excluded. Not reproducible, and not for `jit`.
        num_paths: simulations that go down the tree together. 1 is the sequential algorithm; the
            default is about a sixteenth of the budget, up to 128.
        exploration: the constant c, in units of the width of the model's `cost_range`.
        action_widening: `(k, exponent)`: try a new action while there are at most
            `k * visits**exponent`. By default all listed actions, or 9 sampled ones.
        observation_widening: the same for an action's children.
        max_children: the most children of an action below the root. The root's have up to 4,096.
        max_nodes: node storage. A full tree stops growing, and goes on refining what it has.
        return_tree: put the tree in the `Decision`.
    """

    _: dataclasses.KW_ONLY
    horizon: int = 10
    num_simulations: int | None = None
    seconds: float | None = None
    num_paths: int | None = None
    exploration: float = 3.0
    action_widening: Widening | None = dataclasses.field(default=None, metadata=STATIC)
    observation_widening: Widening = dataclasses.field(default=(5, 0.5), metadata=STATIC)
    max_children: int = 32
    max_nodes: int = 1_000_000
    return_tree: bool = False

    _paper_rules: ClassVar[Settings] = {}

    def __post_init__(self) -> None:
        super().__post_init__()
        check_sizes(horizon=self.horizon, max_children=self.max_children, max_nodes=self.max_nodes)
        check_optional_sizes(num_simulations=self.num_simulations, num_paths=self.num_paths)
        check_range("horizon", self.horizon, 1, 1000)
        check_range("num_simulations", budget(self), 1, _MAX_SIMULATIONS)
        check_range("num_paths", num_paths(self), 1, _MAX_PATHS)
        check_range("exploration", self.exploration, 0, math.inf, "[)")
        if self.seconds is not None:
            check_range("seconds", self.seconds, 0, math.inf, "()")
            if self.num_simulations is not None:
                raise ValueError("Give one budget: num_simulations or seconds, not both.")
        for name in "action_widening", "observation_widening":
            if (pair := getattr(self, name)) is not None or name == "observation_widening":
                if np.shape(pair) != (2,):
                    raise ValueError(f"{name} must be (k, exponent), like (5, 0.5), got {pair!r}.")
                check_range(f"The k of {name}", pair[0], 0, math.inf, "[)")
                check_range(f"The exponent of {name}", pair[1], 0, 1)
                self._set(**{name: tuple(map(float, pair))})
        if self.max_nodes <= (least := 2 * num_paths(self) * self.horizon):
            raise ValueError(
                f"max_nodes must exceed {least}, which is 2 x num_paths x horizon. "
                "Raise it, or lower num_paths."
            )

    @classmethod
    def paper(cls, domain: str, **changes: Any) -> Self:
        """The paper's literal rules, with the settings of its Table 1.

        Args:
            domain: "lasertag" or "lightdark".
            changes: other settings. The budget is the usual 2,000 simulations, and the paper's is
                `seconds=4`.
        """
        check_choice("domain", domain, _TABLE_1)
        settings: Settings = {"exploration": changes.get("horizon", 10), "num_paths": 1}
        settings |= _TABLE_1[domain] | cls._paper_rules
        if changes.get("risk") is not None:
            settings.pop("alpha", None)
        return cls(**settings | changes)


def budget(search: Search) -> int:
    return search.num_simulations or (2000 if search.seconds is None else _MAX_SIMULATIONS)


def num_paths(search: Search) -> int:
    # A power of two fills the processor's vectors.
    usual = 2 ** min(max(round(math.log2(budget(search))) - 4, 0), 7)
    return min(search.num_paths or usual, budget(search))


def is_one_kernel(search: Search) -> bool:
    """Many paths write by scatter. Where no kernel holds that, their inner loops are kernels."""
    return num_paths(search) == 1 or holds_scatters()


def num_rounds(search: Search) -> int:
    return math.ceil(budget(search) / num_paths(search))


def most_children(search: Search, widening: Widening, cap: int) -> int:
    """The most children that the budget lets a node have."""
    return min(int(widening[0] * budget(search) ** widening[1]) + 1, budget(search), cap)
