"""Whether a step's cost has noise of its own, which the next state does not show.

`JointCVaR` takes the mean cost given what is seen. Draws with real numbers in their next states are
never alike, so to know whether their costs may be averaged, we look for any tie between the two.
"""

import jax
import numpy as np
from scipy.spatial import KDTree

from icvar_jax.backend.arrays import length, take
from icvar_jax.backend.columns import columns
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.core.types import Array, PRNGKey, State
from icvar_jax.methods.state.task import Task, appearance, listed
from icvar_jax.models.noise import Seed

_STATES = 32  # that are looked at
_DRAWS = 256  # from each, which is ample for a quadratic fit in ten numbers
_NO_TIE = 0.1  # of the costs' variance


def hides_costs(key: PRNGKey, task: Task, states: State) -> bool:
    """Whether neither a smooth fit nor the nearest neighbour tells costs from next states."""
    variance = 0.0
    explained = np.zeros(2)
    for k in range(_STATES):
        drawn = _draw(jax.random.fold_in(key, k), task, take(states, np.s_[k : k + 1]))
        for values, costs, looks in zip(*jax.device_get(drawn), strict=True):
            for look in np.unique(looks[looks != 0]):
                points = values[looks == look].astype(float)
                own = costs[looks == look]
                points = points[:, np.ptp(points, 0) > 0]
                own = own - own.mean(dtype=float)
                if points.size and len(own) > 4 * (points.shape[1] + 2):
                    variance = variance + own @ own
                    explained = explained + _explained(points, own)
    return bool((explained < _NO_TIE * variance).all())


def _explained(points: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """`[2]`: how much of the centred `costs`' sum of squares each method finds, beyond chance."""
    points = (points - points.mean(0)) / points.std(0)
    features = np.hstack([points, points**2 - 1])
    fitted = features @ np.linalg.lstsq(features, costs)[0]
    by_chance = costs @ costs * features.shape[1] / len(costs)
    pairs = KDTree(points).query(points, 2)[1]
    return np.array([fitted @ fitted - by_chance, costs[pairs].prod(1).sum()])


@tuned_jit
def _draw(key: PRNGKey, task: Task, state: State) -> tuple[Array, Array, Array]:
    """From one state `[1, ...]`: next states `[A, D, F]`, and their costs and looks `[A, D]`."""
    moved, costs = task.draw(Seed.from_key(key).spread(1).fork(), state, _DRAWS)
    found = columns(moved := listed(moved)), costs.ravel(), appearance(task.model, moved, True)
    shape = _DRAWS, length(task.actions)
    return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]).swapaxes(0, 1), found)
