"""Tiger: listen at two doors, then open the one without the tiger."""

import numpy as np

import icvar_jax as icvar


def Tiger(
    *,
    accuracy: float = 0.85,
    listen_cost: float = 1.0,
    tiger_cost: float = 100.0,
    escape_cost: float = -10.0,
    discount: float = 0.95,
) -> icvar.TabularPOMDP:
    """Listen at two doors, then open the one without the tiger; a tabular model.

    Opening a door places the tiger again, and its observation says nothing.
    """
    if not (isinstance(accuracy, int | float | np.floating) and 0 <= accuracy <= 1):
        raise ValueError(f"accuracy must be in [0, 1], got {accuracy!r}.")
    coin = np.full((2, 2), 0.5)
    hearing = np.array([[accuracy, 1 - accuracy], [1 - accuracy, accuracy]])
    return icvar.TabularPOMDP(
        transitions=np.array([np.eye(2), coin, coin]),
        observations=np.array([hearing, coin, coin]),
        costs=np.array([[listen_cost] * 2, [tiger_cost, escape_cost], [escape_cost, tiger_cost]]),
        discount=discount,
        state_names=("left", "right"),
        action_names=("listen", "open-left", "open-right"),
        observation_names=("hear-left", "hear-right"),
    )
