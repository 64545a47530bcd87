"""RockSample written out as tables, for the methods that need them."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import icvar_jax as icvar
from icvar_envs._parameters import Points
from icvar_envs.rocksample import RockSample, RockSampleState

_MAX_PAIRS = 8_000_000  # of a state and an action


def TabularRockSample(
    size: int = 7, num_rocks: int = 8, **parameters: float | Points
) -> icvar.TabularPOMDP:
    """RockSample as a tabular model, for exact beliefs, `Exact` and `solve_point_based`.

    It takes the arguments of `RockSample`. The number of a state is `(x * size + y) * 2**num_rocks`
    plus `2**k` for each good rock k. One more state follows the end, and absorbs at no cost. Every
    action is allowed, and a crash just costs.
    """
    model = RockSample(size, num_rocks, **parameters)
    end, bits = size**2 * 2**num_rocks, 2 ** np.arange(num_rocks)
    if end * len(model.actions) > _MAX_PAIRS:
        raise ValueError(
            f"{end:,} states and {len(model.actions)} actions make over {_MAX_PAIRS:,} pairs. "
            "Use fewer rocks, or RockSample with particles."
        )
    numbers = np.arange(end, dtype=np.int32)
    x, y = np.divmod(numbers >> num_rocks, size)
    states = RockSampleState(
        *jax.device_put((x, y, numbers[:, None] & bits > 0, np.zeros(end, bool)))
    )

    @jax.jit
    def effects(states: RockSampleState, action: jax.Array) -> tuple[jax.Array, ...]:
        """Next states and costs `[2, S]`, at the worst luck and the best, and readings `[S, 3]`."""
        step = jax.vmap(jax.vmap(model.step, (None, 0, None)), (0, None, None))
        moved, costs = step(jnp.array([0.0, 1.0]), states, action)
        targets = (moved.x * size + moved.y) * 2**num_rocks + moved.good @ bits
        read = jax.vmap(jax.vmap(model.observation_log_prob, (0, None, None)), (None, 0, None))
        return jnp.where(moved.ended, end, targets), costs, read(jnp.arange(3), states, action)

    def matrix(entries: np.ndarray, targets: np.ndarray, last: float) -> scipy.sparse.csr_array:
        places = np.append([numbers, numbers], end), np.append(targets, end)
        return scipy.sparse.csr_array((np.append(entries, last), places))

    transitions, costs, observations = [], [], []
    for action in model.actions:
        targets, paid, log_probs = jax.device_get(effects(states, action))
        unlucky = model.hazard_probability * (targets[0] != targets[1])
        odds = np.array([unlucky, 1 - unlucky])
        transitions.append(matrix(odds, targets, 1))
        costs.append(matrix(paid * (odds > 0), targets, 0))
        observations.append(np.vstack([np.exp(log_probs), [1, 0, 0]]))
    return icvar.TabularPOMDP(
        transitions,
        np.array(observations),
        costs,
        model.discount,
        np.append((x == 0) & (y == size // 2), 0) / 2**num_rocks,
        action_names=model.action_names,
        observation_names=model.observation_names,
    )
