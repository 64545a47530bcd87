"""A user's own policy, in the place of a value, so that `solve` can choose it or mix it."""

import dataclasses
from typing import NoReturn, Self

import numpy as np

from icvar_jax.core.fingerprint import fingerprint
from icvar_jax.core.frozen import STATIC
from icvar_jax.core.types import Array, Settings
from icvar_jax.io.sameness import Origin, change_since, is_fingerprint
from icvar_jax.models.model import Model
from icvar_jax.planners.base import check_policy
from icvar_jax.planners.leaf import Traits
from icvar_jax.planners.policy import Policy, as_policy, own_model
from icvar_jax.values import files
from icvar_jax.values.base import Value

_NO_VALUE = "This solution plays your baseline, which has no value. Use it as a policy."


class Baseline(Value):
    """It acts, and evaluates nothing. Its file holds the rule's fingerprint, and never code."""

    rule: Policy
    _rule_origin: Origin | None = dataclasses.field(default=None, init=False, metadata=STATIC)

    method = "baseline"
    file_format = files.Format("Baseline", "baseline", 1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if own_model(self.rule, self.model) is not None:
            raise ValueError(
                "The baseline was solved for another model, and would lose its own filter. Give "
                "its value.policy, or compare it by icvar.certify."
            )
        check_policy(self.rule, self.model)
        self._set(rule=as_policy(self.rule))
        self._set(_rule_origin=Origin(self.rule, "baseline"))

    @property
    def policy(self) -> Policy:
        return self.rule

    @property
    def actions(self) -> NoReturn:
        raise ValueError(_NO_VALUE)

    def q_values(self, *_: object, **__: object) -> NoReturn:
        raise ValueError(_NO_VALUE)

    def as_leaf(self) -> Traits:
        return Traits()

    def change(self, model: Model, ignoring: str | None = None) -> str | None:
        assert self._rule_origin is not None
        return super().change(model, ignoring) or self._rule_origin.change(self.rule)

    def to_arrays(self) -> tuple[Settings, dict[str, Array]]:
        assert self._rule_origin is not None
        return self.header() | {"rule": self._rule_origin.fingerprint}, {}

    @classmethod
    def from_arrays(cls, model: Model, header: Settings, arrays: dict[str, np.ndarray]) -> Self:
        """The caller puts the rule itself into the `header`, as "baseline"."""
        files.require(is_fingerprint(header["rule"]))
        if header.get("baseline") is None:
            raise files.Unsuitable(
                "It plays your baseline, whose code no file holds. Give that again, as in "
                "Solution.load(path, model, baseline=rule)."
            )
        value = cls(model, header["baseline"])
        current = fingerprint({"baseline": value.rule})
        if change := change_since(header["rule"], current, (None, None)):
            raise files.Unsuitable(f"It was solved with another baseline: {change}.")
        return value
