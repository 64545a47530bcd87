"""RockSample (Smith and Simmons, 2004): sample the good rocks on a grid, and leave by the east."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import Numeric, PRNGKey
from jax import Array

import icvar_jax as icvar
from icvar_envs._parameters import Points, as_points, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NORTH, _SOUTH, _EAST, _WEST, _SAMPLE, _FIRST_CHECK = range(6)
_NOTHING, _GOOD, _BAD = range(3)
_MAX_SIZE, _MAX_ROCKS = 100, 30
_STANDARD = {
    (7, 8): ((2, 0), (0, 1), (3, 1), (6, 3), (2, 4), (3, 4), (5, 5), (1, 6)),
    (11, 11): (
        *((0, 3), (0, 7), (1, 8), (2, 4), (3, 3), (3, 8)),
        *((4, 3), (5, 8), (6, 1), (9, 3), (9, 9)),
    ),
}


class RockSampleState(NamedTuple):
    x: Array
    y: Array
    good: Array  # [num_rocks] bool
    ended: Array


class RockSample(icvar.Model):
    """Sample the good rocks on a grid, told apart by a sensor that fades with distance.

    Actions are 0 to 4 for north (+y), south, east (+x), west and sample, then a check of each rock.
    An observation is 0 for nothing, 1 for good or 2 for bad.

    Attributes:
        rocks: their (x, y). By default the standard layout for (7, 8) and (11, 11), and otherwise
            a fixed scattering.
        half_distance: the distance at which a check is right three times in four.
        hazard_probability: of getting stuck, at `hazard_cost`, with each move that ends in the
            middle third of the grid. That ends the episode.
        crash_cost: of leaving by any edge but the east, or sampling where there is no rock. Both
            end the episode, and neither is an allowed action.
    """

    size: int = 7
    num_rocks: int = 8
    _: dataclasses.KW_ONLY
    rocks: Points | None = None
    half_distance: float = 20.0
    good_cost: float = -10.0
    bad_cost: float = 10.0
    exit_cost: float = -10.0
    crash_cost: float = 100.0
    hazard_probability: float = 0.0
    hazard_cost: float = 100.0
    discount: float = 0.95
    _places: np.ndarray = dataclasses.field(init=False)  # [2, num_rocks]

    observation_names = ("nothing", "good", "bad")

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self, "hazard_probability", 0, 1)
        require(self, "half_distance", 0, strict=True)
        require(self, "good_cost bad_cost exit_cost crash_cost hazard_cost", -np.inf)
        size, count = self.size, self.num_rocks
        if not (isinstance(size, int) and 2 <= size <= _MAX_SIZE):
            raise ValueError(f"size must be a whole number from 2 to {_MAX_SIZE}, got {size!r}.")
        most = min(size**2, _MAX_ROCKS)
        if not (isinstance(count, int) and 1 <= count <= most):
            raise ValueError(f"num_rocks must be a whole number from 1 to {most}, got {count!r}.")
        rocks = _layout(size, count) if self.rocks is None else as_points(self, "rocks")
        on_grid = ((rocks >= 0) & (rocks < size) & (rocks % 1 == 0)).all()
        if not (on_grid and len(rocks) == len(np.unique(rocks, axis=0)) == count):
            raise ValueError(
                f"rocks must be {count} different cells of the {size} x {size} grid. "
                "Set size and num_rocks with them."
            )
        object.__setattr__(self, "_places", rocks.T.astype(np.int32))

    @property
    def actions(self) -> range:
        return range(_FIRST_CHECK + self.num_rocks)

    @property
    def action_names(self) -> tuple[str, ...]:
        checks = (f"check-{k}" for k in range(self.num_rocks))
        return "north", "south", "east", "west", "sample", *checks

    @property
    def cost_range(self) -> tuple[Array, Array]:
        usual = 0.0, self.good_cost, self.bad_cost, self.exit_cost
        costs = jnp.array([*usual, self.crash_cost, self.hazard_cost])
        return costs.min(), costs.max()

    def initial_state(self, key: PRNGKey) -> RockSampleState:
        good = jax.random.bernoulli(key, shape=(self.num_rocks,))
        return RockSampleState(jnp.int32(0), jnp.int32(self.size // 2), good, jnp.array(False))

    def step_noise(self, noise: icvar.Noise) -> Array:
        return noise.uniform()

    def step(
        self, noise: Array, state: RockSampleState, action: Array
    ) -> tuple[RockSampleState, Array]:
        x, y = self._target(state, action)
        crashes = ~self.is_action_allowed(state, action)
        exits, moves = x == self.size, action < _SAMPLE
        stuck = moves & self._is_rough(x, y) & (noise < self.hazard_probability)
        sampled = self._under(state) & (action == _SAMPLE)
        cost = jnp.where((sampled & state.good).any(), self.good_cost, self.bad_cost)
        cost = jnp.where(action == _SAMPLE, cost, jnp.where(exits, self.exit_cost, 0.0))
        cost = jnp.where(crashes, self.crash_cost, jnp.where(stuck, self.hazard_cost, cost))
        ended = crashes | exits | stuck
        # Rocks no longer matter at the end, and forgetting them keeps a table of states small.
        return RockSampleState(x, y, state.good & ~sampled & ~ended, ended), cost

    def is_action_allowed(self, state: RockSampleState, action: Array) -> Array:
        x, y = self._target(state, action)
        return (
            (x >= 0) & (y >= 0) & (y < self.size) & ((action != _SAMPLE) | self._under(state).any())
        )

    def observation_noise(self, noise: icvar.Noise) -> Array:
        return noise.uniform()

    def observe(self, noise: Array, state: RockSampleState, action: Array) -> Array:
        reading = jnp.where(noise < self._chance_of_good(state, action), _GOOD, _BAD)
        return jnp.where(action >= _FIRST_CHECK, reading, _NOTHING)

    def observation_log_prob(
        self, observation: Array, state: RockSampleState, action: Array
    ) -> Array:
        good = self._chance_of_good(state, action)
        reading = jnp.select([observation == _GOOD, observation == _BAD], [good, 1 - good], 0.0)
        nothing = jnp.where(observation == _NOTHING, 1.0, 0.0)
        return jnp.log(jnp.where(action >= _FIRST_CHECK, reading, nothing))

    def is_terminal(self, state: RockSampleState) -> Array:
        return state.ended

    def events(
        self, state: RockSampleState, action: Array, next_state: RockSampleState
    ) -> dict[str, Array]:
        exits = next_state.x == self.size
        return {
            "success": exits,
            "bad_sample": (action == _SAMPLE) & (self._under(state) & ~state.good).any(),
            "stuck": next_state.ended & ~exits & self.is_action_allowed(state, action),
        }

    def draw(self, ax: "Axes") -> None:
        size, (x, y) = self.size, np.asarray(self._places)
        ax.bar(size, size, 1, -0.5, color="#a9dfcf", label="exit", zorder=0)
        if self.hazard_probability > 0:
            rough = np.argwhere(self._is_rough(*np.indices((size, size))))
            ax.bar(rough[:, 0], 1, 1, rough[:, 1] - 0.5, color="#f6d9a8", label="hazard", zorder=0)
        ax.bar(x, 0.7, 0.7, y - 0.35, color="#bdbdbd", label="rock", zorder=0)
        for k in range(self.num_rocks):
            ax.text(x[k] - 0.32, y[k] + 0.32, str(k), va="top", fontsize="x-small")
        ax.set(xlim=(-0.5, size + 0.5), ylim=(-0.5, size - 0.5))
        ax.set(xlabel="x", ylabel="y", aspect="equal")

    def positions(self, state: RockSampleState) -> dict[str, tuple[Array, Array]]:
        return {"rover": (state.x, state.y)}

    def _target(self, state: RockSampleState, action: Array) -> tuple[Array, Array]:
        def along(forward: int, back: int) -> Array:
            return jnp.where(action == forward, 1, jnp.where(action == back, -1, 0))

        return state.x + along(_EAST, _WEST), state.y + along(_NORTH, _SOUTH)

    def _under(self, state: RockSampleState) -> Array:
        """`[num_rocks]`: which rock the rover is on, if any."""
        return (self._places[0] == state.x) & (self._places[1] == state.y)

    def _is_rough(self, x: Numeric, y: Numeric) -> Numeric:
        low, high = self.size // 3, self.size - self.size // 3
        return (x >= low) & (x < high) & (y >= low) & (y < high)

    def _chance_of_good(self, state: RockSampleState, action: Array) -> Array:
        """That the rock which `action` checks reads as good."""
        rock = jnp.maximum(action - _FIRST_CHECK, 0)
        x, y = jnp.asarray(self._places)[:, rock]
        distance = jnp.sqrt(((x - state.x) ** 2 + (y - state.y) ** 2).astype(float))
        edge = jnp.exp2(-distance / self.half_distance)
        return (1 + jnp.where(state.good[rock], edge, -edge)) / 2


def _layout(size: int, count: int) -> np.ndarray:
    """`[count, 2]`. NumPy promises that `RandomState` draws the same in every version."""
    if (size, count) in _STANDARD:
        return np.array(_STANDARD[size, count])
    return np.stack(np.divmod(np.random.RandomState(0).permutation(size**2)[:count], size), 1)
