"""Plant: machines that wear, of which a few may fail before the whole is down."""

import numpy as np

import icvar_jax as icvar
from icvar_envs._parameters import require_counts

_LEVELS = 4  # of damage. The last is failure.


def Plant(
    n: int = 5,
    k: int = 2,
    *,
    wear: float = 0.12,
    accuracy: float = 0.9,
    inspection_cost: float = 0.5,
    repair_cost: float = 8.0,
    down_cost: float = 200.0,
    visit_cost: float = 0.0,
    capacity: int | None = None,
    discount: float = 0.95,
    num_steps: int | None = 30,
) -> icvar.Components:
    """Inspect and repair n machines that wear; the plant is down while k or more have failed.

    Damage starts at 0 or 1, and grows by 1 with the chance `wear`, up to failure at 3. A repair
    leaves 0. An inspection reads the damage with the chance `accuracy`, and otherwise any of the
    four. A machine that is not inspected reads 4.
    """
    require_counts(n, k)
    for name, chance in ("wear", wear), ("accuracy", accuracy):
        if not (isinstance(chance, int | float | np.floating) and 0 <= chance <= 1):
            raise ValueError(f"{name} must be in [0, 1], got {chance!r}.")
    same = np.eye(_LEVELS)
    worn = (1 - wear) * same + wear * same[np.minimum(np.arange(_LEVELS) + 1, _LEVELS - 1)]
    machine = icvar.Part(
        transitions={"wait": worn, "inspect": worn, "repair": same[0]},
        observations={"inspect": accuracy * same + (1 - accuracy) / _LEVELS},
        costs={"inspect": inspection_cost, "repair": repair_cost},
        initial=(same[0] + same[1]) / 2,
        renews=["repair"],
        name="machine",
    )
    return icvar.Components(
        [machine] * n,
        {"down": icvar.Failure(icvar.KOutOfN(n - k + 1), down_cost)},
        visit_cost=visit_cost,
        capacity=capacity,
        discount=discount,
        num_steps=num_steps,
    )
