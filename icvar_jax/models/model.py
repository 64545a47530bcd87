"""The interface that a POMDP implements."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.core.checks import check_range
from icvar_jax.core.code import note_as_shipped
from icvar_jax.core.frozen import Frozen, method
from icvar_jax.core.guard import call
from icvar_jax.core.types import Action, Draws, Numeric, Observation, PRNGKey, State
from icvar_jax.models.noise import Noise
from icvar_jax.models.spaces import ActionSpace, as_space

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Model(Frozen):
    """A POMDP, written for one state. States, actions and observations are any pytrees.

    Declare parameters as annotated fields, with no decorator. Those annotated `int`, `bool` or
    `str` are static; a new value of any other compiles nothing.

    A subclass gives `discount`, `cost_range` (the least and greatest cost of a step),
    `initial_state`, `step`, `observe`, `observation_log_prob`, and either `actions` (a list, arrays
    with the actions on their first axis, a `Box`, `Choices`, or a dict of those two) or
    `sample_action`. `action_names` is optional, and so is `roughening`: how far the filter moves
    resampled particles apart, from 0 to 1.
    """

    _unlisted = ("_prices",)
    _prices = None  # of its events, which `priced` sets

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            """A subclass may give its attributes as fields, constants or properties."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        note_as_shipped(cls)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not hasattr(self, "discount"):
            raise ValueError(f"{type(self).__name__} needs a field like `discount: float = 0.95`.")
        check_range("discount", self.discount, 0, 1)
        if hasattr(self, "roughening"):
            check_range("roughening", self.roughening, 0, 1)

    def initial_state(self, key: PRNGKey) -> State:
        """Draw a state from the initial distribution."""
        raise self._missing("initial_state(key)")

    def step(self, noise: Draws, state: State, action: Action) -> tuple[State, Numeric]:
        """Draw `(next_state, cost)`. `noise` is a PRNG key, or what `step_noise` returns."""
        raise self._missing("step(noise, state, action)")

    def observe(self, noise: Draws, state: State, action: Action) -> Observation:
        """Draw the observation of `state`, which `action` has just led to."""
        raise self._missing("observe(noise, state, action)")

    def observation_log_prob(
        self, observation: Observation, state: State, action: Action
    ) -> Numeric:
        """The log density, or log probability, with which `observe` gives `observation`."""
        raise self._missing("observation_log_prob(observation, state, action)")

    def first_observation(self, key: PRNGKey, state: State) -> Observation:
        """Draw what the agent sees of the initial `state`, if it sees anything before it acts."""
        raise self._missing("first_observation(key, state)")

    def first_observation_log_prob(self, observation: Observation, state: State) -> Numeric:
        """The log density, or log probability, with which `first_observation` gives it."""
        raise self._missing("first_observation_log_prob(observation, state)")

    def is_terminal(self, state: State) -> Numeric:
        """Whether the episode is over. The library makes such a state absorb, at no cost."""
        return False

    def is_action_allowed(self, state: State, action: Action) -> Numeric:
        """Whether `state` allows one of the listed actions.

        Planners choose among those that every state of the belief allows or, if there are none,
        those least likely to be forbidden. So `step` must give finite numbers for any action.
        """
        return True

    def sample_action(self, noise: Draws) -> Action:
        """Draw an action, for a model that has no finite `actions`."""
        raise self._missing("actions or sample_action(noise)")

    def recover_state(
        self, key: PRNGKey, state: State, action: Action, observation: Observation
    ) -> State:
        """Propose a replacement for a predicted `state`, when no particle explains `observation`.

        Keep what is certain, such as a clock, and draw the rest again. The filter weighs the
        proposals by the observation.
        """
        return state

    def events(self, state: State, action: Action, next_state: State) -> dict[str, Numeric]:
        """Named flags or amounts of the step to `next_state`, such as "fuel", to limit."""
        return {}

    def draw(self, ax: "Axes") -> None:
        """Draw the map on Matplotlib axes, for `plots.episode`."""

    def positions(self, state: State) -> dict[str, tuple[Numeric, Numeric]]:
        """The (x, y) on that map of each thing that moves, by name."""
        raise self._missing("positions(state) for this plot")

    def step_noise(self, noise: Noise) -> Draws:
        """What `step` receives. Override it with `noise.uniform` and `noise.normal` for speed."""
        return noise.key()

    def observation_noise(self, noise: Noise) -> Draws:
        """What `observe` receives."""
        return noise.key()

    def action_noise(self, noise: Noise) -> Draws:
        """What `sample_action` receives."""
        return noise.key()


note_as_shipped(Model)


def call_model(model: Model, name: str, *args: object) -> Any:
    """Call one of the model's functions, and refuse it if JAX cannot compile it faithfully."""
    return call(model, f"model's {name}", method(model, name), *args)


def declared_space(model: Model) -> ActionSpace | None:
    return as_space(_declared_actions(model))


def _declared_actions(model: Model) -> Action:
    return call(model, "model's actions", getattr, model, "actions", None)


def finite_actions(model: Model) -> Action:
    """The model's actions with leaves `[A, ...]`, or None if they are too many to list."""
    actions = _declared_actions(model)
    if actions is None:
        return None
    if (space := as_space(actions)) is not None:
        return space.listed()
    if callable(actions):
        raise ValueError(
            f"{type(model).__name__}.actions is a function, but actions cannot depend on the "
            "state, which the agent does not see. List them all, as in `actions = (0, 1)`, and "
            "say which a state allows in `is_action_allowed(state, action)`."
        )
    if isinstance(actions, list | range) or type(actions) is tuple:
        if not actions:
            raise ValueError(f"{type(model).__name__}.actions is empty. List at least one action.")
        if any(isinstance(leaf, str) for leaf in jax.tree.leaves(list(actions))):
            raise ValueError("Actions must be numbers or arrays. Put names in `action_names`.")
        return jax.tree.map(lambda *leaves: jnp.asarray(leaves), *actions)
    return jax.tree.map(jnp.asarray, actions)


def can_end(model: Model) -> bool:
    return type(model).is_terminal is not Model.is_terminal


def action_names(model: Model) -> tuple[str, ...] | None:
    names = getattr(model, "action_names", None)
    return None if names is None else tuple(map(str, names))


def cost_span(model: Model) -> Numeric:
    """The width of the range of step costs."""
    if not hasattr(model, "cost_range"):
        what = "cost_range, the least and greatest cost of a step"
        raise NotImplementedError(f"{type(model).__name__} must define {what}.")
    low, high = model.cost_range
    check_range("The width of cost_range", high - low, 0, np.inf, "[)")
    return high - low


def discounted_steps(model: Model, num_steps: int) -> float:
    """What a cost of 1 at every step comes to."""
    return float(np.sum(float(model.discount) ** np.arange(num_steps)))


def declared_costs(model: Model) -> tuple[float, float]:
    """The `cost_range`, if any, widened to hold the 0 that follows an episode's end."""
    declared = getattr(model, "cost_range", None)
    low, high = (0, 0) if declared is None else declared
    return min(float(low), 0), max(float(high), 0)
