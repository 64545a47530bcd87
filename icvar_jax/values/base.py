"""What the library's leaf values share: each knows the problem that it was made for."""

from typing import Any

from icvar_jax.core.checks import is_traced
from icvar_jax.core.frozen import Frozen
from icvar_jax.io.describe import describe, difference
from icvar_jax.models.model import Model


class LeafValue(Frozen):
    """A value of `model` for up to `horizon` steps."""

    model: Model
    horizon: int

    def _check(self, model: Model, alpha: Any, cost_alpha: Any, steps_left: int) -> None:
        if steps_left > self.horizon:
            raise ValueError(
                f"The leaf value covers {self.horizon} steps, but the planner needs {steps_left}. "
                "Make it with a longer horizon."
            )
        if model is not self.model and not is_traced(model, self.model):
            check_same(describe(self.model), describe(model), "model")


def check_same(made_for: Any, current: Any, name: str) -> None:
    if change := difference(made_for, current, name):
        raise ValueError(f"The leaf value was made for another problem: {change}. Make a new one.")
