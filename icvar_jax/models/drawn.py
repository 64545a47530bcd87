"""The actions of a model that has only `sample_action`: very many of its own draws."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree

from icvar_jax.backend.arrays import floats, take
from icvar_jax.backend.columns import columns
from icvar_jax.core.types import Action, Array
from icvar_jax.models.noise import Noise
from icvar_jax.models.spaces import ActionSpace

# The nearest draw is sought among the centres, and then in that centre's cell.
_CELLS = 256
_CELL_SIZE = 256
NUM_DRAWS = _CELLS * _CELL_SIZE // 2  # Cells overlap, so that few draws lie in none.


class Drawn(ActionSpace):
    """No point between two draws need be a valid action, so it gives only the draws themselves."""

    draws: Action  # [cells x size, ...], each cell starting with its centre
    middle: Array  # [D]
    reach: Array  # [D] from the middle to the farthest draw
    cells: Array  # [cells, D, size] the draws' coordinates

    @classmethod
    def among(cls, draws: Action) -> "Drawn":
        """From distinct `draws` on the host, which it sorts into cells."""
        points = columns(draws, np).astype(float)
        points /= np.ptp(points, 0) + (np.ptp(points, 0) == 0)
        _, near = KDTree(points).query(points[_spread_out(points)], _CELL_SIZE)
        near = np.where(near < len(points), near, near[:, :1])  # Too few may fill no cell.
        return cls.of(take(draws, near.ravel()))

    @classmethod
    def of(cls, draws: Action) -> "Drawn":
        """From `draws` on the host that are in cells already."""
        values = columns(draws, np).astype(float)
        low = values.min(0)
        high = values.max(0)
        middle = (low + high) / 2
        reach = np.where(high > low, high - low, 2) / 2
        cells = ((values - middle) / reach).reshape(_CELLS, _CELL_SIZE, -1).swapaxes(1, 2)
        return cls(jax.device_put(draws), floats(middle), floats(reach), floats(cells))

    @property
    def size(self) -> int:
        return len(self.middle)

    def sample(self, noise: Noise) -> Action:
        return take(self.draws, (noise.uniform() * _CELLS * _CELL_SIZE).astype(jnp.int32))

    def nearest(self, point: Array) -> tuple[Action, Array]:
        cell = _nearest(self.cells[:, :, 0].T, point)
        place = _nearest(self.cells[cell], point)
        return take(self.draws, cell * _CELL_SIZE + place), self.cells[cell, :, place]

    def point_of(self, action: Action) -> Array:
        return (columns(take(action, None))[0] - self.middle) / self.reach


def _spread_out(points: np.ndarray) -> list[int]:
    """The places of centres among `points` `[n, D]`. Each is the farthest from those before it."""
    places = []
    gaps = np.full(len(points), np.inf)
    for _ in range(_CELLS):
        places.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, ((points - points[places[-1]]) ** 2).sum(1))
    return places


def _nearest(points: Array, point: Array) -> Array:
    """The place of the nearest of `points` `[D, n]`."""
    return jnp.argmin(sum((row - x) ** 2 for row, x in zip(points, point, strict=True)))
