"""A gymnax environment as a model, seen through a Gaussian sensor."""

import dataclasses
import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree, Numeric, PRNGKey
from jax import Array

import icvar_jax as icvar

if TYPE_CHECKING:  # It is an extra, and slow to import.
    from gymnax import EnvParams, EnvState
    from gymnax.environments.environment import Environment

_WALKS, _STEPS, _MARGIN = 256, 200, 1.25  # of the search for the range of costs


def from_gymnax(
    env: "Environment",
    params: "EnvParams | None" = None,
    *,
    observation_std: float | Sequence[float],
    observed: Sequence[int] | None = None,
    discount: float = 0.99,
    reward_range: tuple[float, float] | None = None,
    roughening: float = 0.3,
) -> icvar.Model:
    """A model of what `gymnax.make` returns. A cost is minus a reward, and nothing ever resets.

    Its states have `env_state`, the `signal` `[n]` that the sensor measures, and `ended`, which is
    set by termination or by the time limit. The actions must be a `Discrete` or a bounded `Box`.

    Args:
        params: by default the environment's own.
        observation_std: of the sensor's noise: one number, or one for each that it measures.
        observed: the places in the flattened observation that it measures; by default all.
        reward_range: the least and greatest reward of a step, which scale a search's exploration.
            By default, those that random actions meet, with a margin.
        roughening: how far the filter moves resampled particles apart. Most environments are
            deterministic, so without it they become copies of one state, and lose the true one.
    """
    if any(kind.__module__.partition(".")[0] in ("gymnasium", "gym") for kind in type(env).__mro__):
        raise TypeError(
            f"{type(env).__name__} is a Gymnasium environment, which runs in Python and keeps its "
            "own state. from_gymnax needs one from gymnax.make, which is written in JAX. Or write "
            "a Model that calls your simulator through jax.pure_callback, as docs/models.md shows."
        )
    try:
        from gymnax.environments.environment import Environment
    except ImportError:
        raise ImportError("from_gymnax needs gymnax. Install it, or the `gymnax` extra.") from None
    if not isinstance(env, Environment):
        raise TypeError(
            f"env must be a gymnax Environment, got {type(env).__name__}. Pass what gymnax.make "
            "returns, with no wrapper: a wrapper's step cannot be had without its reset."
        )
    settings = observation_std, observed, discount, reward_range, roughening
    return GymnaxModel(_Handle(env), env.default_params if params is None else params, *settings)


class GymnaxState(NamedTuple):
    env_state: "EnvState"
    # Kept with the state, since an environment may draw its observation at random in a step.
    signal: Array  # [n]
    ended: Array


@dataclasses.dataclass(frozen=True, repr=False)
class _Handle:
    """An environment, with a `repr` by which stored files can recognise it in another process."""

    env: "Environment"

    def __repr__(self) -> str:
        digest = 0
        for name, value in sorted(vars(self.env).items()):
            if isinstance(value, int | float | np.ndarray | jax.Array) and not name.startswith("_"):
                digest = zlib.crc32(np.asarray(value, "<f4").tobytes(), digest)
        return f"{self.env.name} {digest:08x}"


class GymnaxModel(icvar.Model):
    """What `from_gymnax` returns."""

    environment: _Handle = dataclasses.field(metadata={"static": True})
    params: "EnvParams"
    observation_std: ArrayTree
    observed: Sequence[int] | None = dataclasses.field(metadata={"static": True})
    discount: float
    reward_range: tuple[float, float] | None
    roughening: float
    _num_actions: int | None = dataclasses.field(init=False, default=None)
    _box: ArrayTree = dataclasses.field(init=False, default=None)  # [2, ...] its bounds, if any
    _cost_range: tuple[Numeric, Numeric] | None = dataclasses.field(init=False, default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.params, expected := type(self._env.default_params)):
            raise TypeError(
                f"params must be the {expected.__name__} of {self._env.name}, got {self.params!r}. "
                "Change one with params.replace(name=value)."
            )
        self._check_sensor()
        self._read_actions()
        object.__setattr__(self, "_cost_range", None)  # So that a copy compiles nothing below.
        if self.reward_range is None:
            costs = tuple(_random_costs(self))
        elif np.shape(self.reward_range) == (2,) and self.reward_range[0] < self.reward_range[1]:
            costs = -float(self.reward_range[1]), -float(self.reward_range[0])
        else:
            raise ValueError(f"reward_range must be (least, greatest), got {self.reward_range!r}.")
        object.__setattr__(self, "_cost_range", costs)

    @property
    def actions(self) -> range | icvar.Box:
        return icvar.Box(*self._box) if self._num_actions is None else range(self._num_actions)

    @property
    def cost_range(self) -> tuple[Numeric, Numeric] | None:
        return self._cost_range

    @property
    def is_cost_range_guessed(self) -> bool:
        return self.reward_range is None

    def initial_state(self, key: PRNGKey) -> GymnaxState:
        observation, env_state = self._env.reset_env(key, self.params)
        return GymnaxState(env_state, self._signal(observation), jnp.array(False))

    def step(self, noise: PRNGKey, state: GymnaxState, action: Array) -> tuple[GymnaxState, Array]:
        # `env.step` would start a new episode in place of the last state.
        seen, moved, reward, ended, _ = self._env.step_env(
            noise, state.env_state, action, self.params
        )
        ended = jnp.logical_or(ended, self._env.is_truncated(moved, self.params))
        cost = -jnp.asarray(reward, float).reshape(())
        return GymnaxState(moved, self._signal(seen), ended.reshape(())), cost

    def observe(self, noise: PRNGKey, state: GymnaxState, action: Array) -> Array:
        return self.first_observation(noise, state)

    def observation_log_prob(self, observation: Array, state: GymnaxState, action: Array) -> Array:
        return self.first_observation_log_prob(observation, state)

    def first_observation(self, key: PRNGKey, state: GymnaxState) -> Array:
        error = self.observation_std * jax.random.normal(key, state.signal.shape)
        return state.signal.astype(float) + error

    def first_observation_log_prob(self, observation: Array, state: GymnaxState) -> Array:
        signal = state.signal.astype(float)
        return jax.scipy.stats.norm.logpdf(observation, signal, self.observation_std).sum()

    def is_terminal(self, state: GymnaxState) -> Array:
        return state.ended

    @property
    def _env(self) -> "Environment":
        return self.environment.env

    def _signal(self, observation: ArrayTree) -> Array:
        flat = _flat(observation)
        return flat if self.observed is None else flat[np.array(self.observed)]

    def _check_sensor(self) -> None:
        def first_observation(params: "EnvParams") -> Array:
            return _flat(self._env.reset_env(jax.random.key(0), params)[0])

        count = len(jax.eval_shape(first_observation, self.params))
        if self.observed is not None:
            places = np.asarray(self.observed)
            listed = places.ndim == 1 and places.size and places.dtype.kind in "iu"
            if not (listed and np.isin(places, range(count)).all()):
                raise ValueError(
                    f"observed must list places from 0 to {count - 1} in the flattened observation "
                    f"of {self._env.name}, such as [0], got {self.observed!r}."
                )
            object.__setattr__(self, "observed", tuple(places.tolist()))
            count = len(places)
        if isinstance(self.observation_std, jax.core.Tracer):
            return
        std = np.asarray(self.observation_std, float)
        if std.shape not in ((), (count,)) or not ((std > 0) & np.isfinite(std)).all():
            raise ValueError(
                f"observation_std must be one positive number or {count} of them, "
                f"got {self.observation_std!r}."
            )
        object.__setattr__(self, "observation_std", std if std.ndim else float(std))

    def _read_actions(self) -> None:
        from gymnax.environments import spaces

        space = self._env.action_space(self.params)
        if isinstance(space, spaces.Discrete):
            object.__setattr__(self, "_num_actions", int(space.n))
            return
        if isinstance(space, spaces.Box) and jnp.issubdtype(space.dtype, jnp.floating):
            box = jnp.stack([jnp.full(space.shape, x, float) for x in (space.low, space.high)])
            bounded = jnp.isfinite(box).all()
            if isinstance(bounded, jax.core.Tracer) or bounded:
                object.__setattr__(self, "_box", box)
                return
        raise ValueError(
            f"The actions of {self._env.name} are {space!r}. Give it an action_space that is a "
            "Discrete, or a Box of real numbers with finite bounds."
        )


def _flat(observation: ArrayTree) -> Array:
    return jnp.concatenate([jnp.ravel(jnp.asarray(x)) for x in jax.tree.leaves(observation)])


@jax.jit
def _random_costs(model: GymnaxModel) -> Array:
    """`[2]`: bounds on 0 and on the costs that random actions meet, or (-1, 0) if those are 0."""

    def walk(key: PRNGKey) -> Array:
        def step(state: GymnaxState, key: PRNGKey) -> tuple[GymnaxState, Array]:
            action_key, key = jax.random.split(key)
            action = model._env.action_space(model.params).sample(action_key)
            moved, cost = model.step(key, state, action)
            moved = jax.tree.map(lambda x, y: jnp.where(state.ended, x, y), state, moved)
            return moved, jnp.where(state.ended, 0, cost)

        return jax.lax.scan(step, model.initial_state(key), jax.random.split(key, _STEPS))[1]

    costs = jax.vmap(walk)(jax.random.split(jax.random.key(0), _WALKS))
    bounds = _MARGIN * jnp.stack([costs.min(initial=0), costs.max(initial=0)])
    return jnp.where(bounds.any(), bounds, jnp.array([-1.0, 0.0]))
