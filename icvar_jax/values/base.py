"""What the library's leaf values share: each knows the problem that it was made for."""

from icvar_jax.core.checks import is_traced
from icvar_jax.core.frozen import Frozen
from icvar_jax.core.types import Json
from icvar_jax.io.describe import describe, difference
from icvar_jax.models.model import Model


class ModelValue(Frozen):
    """A value of `model` for up to `horizon` steps."""

    model: Model
    horizon: int


def check_problem(value: ModelValue, model: Model, steps_left: int) -> None:
    if steps_left > value.horizon:
        raise ValueError(
            f"The leaf value covers {value.horizon} steps, but the planner needs {steps_left}. "
            "Make it with a longer horizon."
        )
    if model is not value.model and not is_traced(model, value.model):
        check_same(describe(value.model), describe(model), "model")


def check_same(made_for: Json, current: Json, name: str) -> None:
    if change := difference(made_for, current, name):
        raise ValueError(f"The leaf value was made for another problem: {change}. Make a new one.")
