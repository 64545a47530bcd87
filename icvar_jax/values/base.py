"""The interface of a value: it evaluates beliefs, acts on them, and can be stored."""

import dataclasses
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import num_bytes
from icvar_jax.beliefs.base import Belief
from icvar_jax.core.checks import is_traced
from icvar_jax.core.frozen import STATIC, Frozen, overrides, with_fields
from icvar_jax.core.types import Action, Array, FilePath, Numeric, PRNGKey, Settings
from icvar_jax.io.describe import describe
from icvar_jax.io.sameness import Origin
from icvar_jax.models.model import Model, finite_actions
from icvar_jax.models.prices import counted_once, prices_of
from icvar_jax.planners.decision import best_action
from icvar_jax.planners.leaf import Traits, traits
from icvar_jax.planners.policy import Policy
from icvar_jax.risk.measures import Risk
from icvar_jax.risk.objectives import Averse, objective_of
from icvar_jax.values import files
from icvar_jax.values.greedy import Greedy

KINDS: dict[str, type["Value"]] = {}  # by class name: every value that has a file format


class Target(NamedTuple):
    """The objective and the horizon that a value is for. By default, the mean for ever."""

    alpha: float | None = None
    risk: Risk | None = None
    cost_alpha: float = 1.0
    horizon: int | None = None


class Value(Frozen):
    """An estimate of the cost to come in `model`: `value(belief, steps_left)`.

    A subclass defines `q_values`. To be saved, it also defines `file_format`, `to_arrays` and
    `from_arrays`, and that registers it. It never trains: a `Method` makes it.
    """

    model: Model
    _origin: Origin | None = dataclasses.field(default=None, init=False, metadata=STATIC)

    method: ClassVar[str] = "value"  # its name in a report
    file_format: ClassVar[files.Format]
    sees_state: ClassVar[bool] = False  # If so, no policy's mean cost is below its own estimate.
    looks_ahead: ClassVar[bool] = False  # If so, its policy simulates, and episodes are slow.
    _policy_name: ClassVar[str] = "_greedy"  # in stored fingerprints

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "file_format" in vars(cls):
            KINDS[cls.file_format.kind] = cls
            files.FORMATS[cls.file_format.header] = cls.file_format

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._origin is None and not is_traced(self.model):
            self._set(_origin=Origin(self.model))

    def __call__(self, belief: Belief, steps_left: Numeric | None = None) -> Array:
        return self.q_values(belief, steps_left).min()

    def q_values(
        self, belief: Belief, steps_left: Numeric | None = None, key: PRNGKey | None = None
    ) -> Array:
        """`[A]` for its `actions`, and infinite for one that the belief does not allow.

        Args:
            steps_left: by default the whole horizon.
            key: for a value that simulates.
        """
        raise self._missing("q_values(belief, steps_left, key)")

    @property
    def target(self) -> Target:
        return Target()

    @property
    def actions(self) -> Action:
        """`[A, ...]`: those that it has Q-values for."""
        return finite_actions(self.model)

    @property
    def error(self) -> float | None:
        """Of one step of a fit, if it is one."""
        return None

    @property
    def is_endless(self) -> bool:
        """Whether it values all that is to come, whatever the steps left."""
        return self.target.horizon is None

    @property
    def policy(self) -> Policy:
        """`policy(key, belief, step)`: the action of least Q-value, with no tree."""
        return Greedy(self)

    def choose(self, key: PRNGKey, belief: Belief, step: Numeric) -> tuple[Action, Array]:
        """Its policy's action at that `step` of an episode, and the Q-values `[A]` behind it."""
        q_values = self.q_values(belief, self.steps_left_at(step), key)
        return best_action(self.actions, q_values), q_values

    def steps_left_at(self, step: Numeric) -> Numeric:
        """The time that remains, or the whole horizon if the episode runs on past it."""
        horizon = self.target.horizon or 1
        return horizon if self.is_endless else jnp.where(step < horizon, horizon - step, horizon)

    def alpha_vectors(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Costs `[N, S]` and their actions `[N]`, if its policy follows the least of those."""
        return None

    def as_leaf(self) -> Traits:
        """What a planner knows of it."""
        return Traits(
            check=self.check_planner,
            working_bytes=self.working_bytes,
            action_values=None if overrides(self, "__call__") else self.q_values,
            is_endless=self.is_endless,
            objective=objective_of(self.target),
        )

    def working_bytes(self, belief: Belief) -> int:
        """About how much memory one call takes."""
        return 8 * num_bytes(belief)

    def check_planner(self, model: Model, planner: Averse, steps_left: int) -> None:
        """Refuse a planner for another `model`, or one that needs more `steps_left`."""
        horizon = self.target.horizon
        if horizon is not None and steps_left > horizon:
            raise ValueError(
                f"The leaf value covers {horizon} steps, but the planner needs {steps_left}. "
                "Make it with a longer horizon."
            )
        if self.model._prices is not None and model._prices is None:
            raise ValueError(
                "The leaf value charges for events to meet a limit. A planner does not, and would "
                "break the limit. Use the solution as the policy, with no tree."
            )
        files.refuse_change(self.change(model))

    def change(self, model: Model, ignoring: str | None = None) -> str | None:
        """How `model` now differs from what it was made for, apart from the member `ignoring`."""
        if is_traced(model, self.model):
            return None
        return (self._origin or Origin(self.model)).change(model, ignoring)

    def replace(self, **changes: object) -> Self:
        """A checked copy with some fields changed."""
        source = with_fields(self, _origin=None) if "model" in changes else self
        return Frozen.replace(source, **changes)

    def header(self, *names: str) -> Settings:
        """For `to_arrays`: the fields with these `names`, and what identifies the model."""
        header = describe({name: getattr(self, name) for name in (*names, "model")})
        if prices := prices_of(self.model):
            header |= {"prices": prices, "once": counted_once(self.model)}
        return header | {"fingerprint": (self._origin or Origin(self.model)).fingerprint}

    def to_arrays(self) -> tuple[Settings, dict[str, Array]]:
        """A `header` that JSON can hold, and finite arrays by name."""
        raise self._missing("file_format, to_arrays and from_arrays to be saved")

    @classmethod
    def from_arrays(cls, model: Model, header: Settings, arrays: dict[str, np.ndarray]) -> Self:
        """Undo `to_arrays`. The `model` has its prices. Any usual error counts as damage."""
        raise NotImplementedError

    def save(self, path: FilePath) -> None:
        """Write it to `path`, as an `.npz` file of plain arrays."""
        header, arrays = self.to_arrays()
        files.write_value(path, self.file_format, header, arrays)

    @classmethod
    def load(cls, path: FilePath, model: Model) -> Self:
        """Read the value at `path`, and refuse it if it was made for another `model`."""
        header, arrays = files.read_value(path, cls.file_format, model)
        with files.undamaged(path):
            return cls.from_arrays(files.with_stored_prices(model, header), header, arrays)


traits.register(Value, lambda value: value.as_leaf())
