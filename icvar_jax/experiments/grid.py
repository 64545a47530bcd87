"""A sweep's grid: from the numbers of rows to their settings, and to the problems to solve."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import jax
import numpy as np

from icvar_jax.backend.arrays import length
from icvar_jax.backend.packing import form_of
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.categorical import CategoricalBelief
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.core.checks import check_choice, check_range
from icvar_jax.core.frozen import arguments, overrides
from icvar_jax.core.types import Json, Result, Row, Settings
from icvar_jax.experiments.branches import BranchAxis
from icvar_jax.experiments.rows import SEEDS, Point, Problem, checked_bytes, solved
from icvar_jax.io.describe import plain
from icvar_jax.models.model import Model
from icvar_jax.models.tabular.tables import has_exact_belief
from icvar_jax.planners.base import Planner, check_model_type, check_policy
from icvar_jax.planners.policy import Policy, as_policy, usual_particles

Places = Mapping[str, int]  # on each axis
_STARTS = "seed", "belief"
_MOST_TRIED = 100  # values of an axis
# Settings that the library's planners hold as they are given, and check only for their range.
_LEVELS = (
    "alpha",
    "cost_alpha",
    "delta",
    "exploration",
    "risk.alpha",
    "risk.weight",
    "risk.aversion",
)


class Grid:
    """Every combination of the values on its axes. The last axis varies fastest."""

    def __init__(
        self,
        build: Callable[..., Model],
        planner: Planner,
        axes: Mapping[str, object],
        belief: Belief | None,
        stack: Belief | None,
        policy: Policy | None,
    ) -> None:
        self.axes = {name: _axis(name, values) for name, values in axes.items()}
        _check_names(self.axes, arguments(planner))
        self.axes |= {} if stack is None else {"belief": range(length(stack))}
        self.size = math.prod(map(len, self.axes.values()))
        self._build = build
        self._planner = planner
        self._belief = belief
        self._stack = stack
        self._policy = policy
        self._evaluated = None if policy is None else as_policy(policy)
        self._levels = _levels(self.axes, planner)
        # The model's axes vary slowest here, so that each model is built once.
        names = sorted(self.axes, key=lambda name: not name.startswith("model."))
        self._problem_axes = [name for name in names if name not in (*_STARTS, *self._levels)]
        self._models: dict[tuple[int, ...], tuple[Model, Belief | None]] = {}
        self._planners: dict[tuple[int, ...], Planner] = {}
        self.first = self._problem(dict.fromkeys(self.axes, 0))
        self._size_axes = self._tried()
        self.chooses_particles = "num_particles" not in self.axes and bool(self.first.num_particles)

    def rows(self, numbers: np.ndarray) -> Iterator[list[Row]]:
        values = self.axes.get("num_branches", [1])
        usual = self._usual_particles if self.chooses_particles else ()
        branches = BranchAxis(values, self.size // len(values), usual)
        return solved(self._points(numbers), self._settings, branches)

    def programs(self, numbers: np.ndarray) -> np.ndarray:
        """Labels that are equal for rows which one compiled program serves."""
        return self._labels(numbers, self._size_axes)

    @functools.cached_property
    def _usual_particles(self) -> list[int]:
        """For each N_b."""
        first = dict.fromkeys(self.axes, 0)
        places = ({"num_branches": i} for i in range(len(self.axes.get("num_branches", [1]))))
        return [usual_particles(self._problem(first | x).planner) for x in places]

    def _places(self, numbers: np.ndarray) -> dict[str, np.ndarray]:
        places = np.unravel_index(numbers, [*map(len, self.axes.values()), 1])
        return dict(zip(self.axes, places, strict=False))

    def _labels(self, numbers: np.ndarray, names: Sequence[str]) -> np.ndarray:
        """The rows' numbers in a grid of those axes alone."""
        places = self._places(numbers)
        labels = np.zeros_like(numbers)
        for name in names:
            labels = labels * len(self.axes[name]) + places[name]
        return labels

    def _settings(self, numbers: np.ndarray) -> dict[str, list[Json]]:
        columns = {"index": numbers.tolist()}
        for name, places in self._places(numbers).items():
            shown: Sequence[Json] | dict[int, Json] = self.axes[name]
            if name in self._problem_axes:
                shown = {i: plain(shown[i]) for i in set(places.tolist())}
            columns[name] = [shown[i] for i in places.tolist()]
        given = self._belief or self._stack
        if self.chooses_particles:
            places = self._places(numbers).get("num_branches", 0 * numbers)
            columns["num_particles"] = [self._usual_particles[i] for i in places.tolist()]
        elif isinstance(given, ParticleBelief):
            columns.setdefault("num_particles", [given.num_particles] * len(numbers))
        return columns

    def _points(self, numbers: np.ndarray) -> Iterator[Point]:
        labels = self._labels(numbers, self._problem_axes)
        order = labels.argsort(kind="stable")
        numbers = numbers[order]
        starts = np.unique(labels[order], return_index=True)[1].tolist()
        places = self._places(numbers)
        seeds = self.axes.get("seed", [0])
        own = np.array([seeds[i] for i in places.get("seed", 0 * numbers).tolist()])
        own += SEEDS * places.get("belief", 0)
        for rows in map(slice, starts, [*starts[1:], None]):
            levels = {name: x[places[name][rows]] for name, x in self._levels.items()}
            problem = self._checked({name: int(x[rows.start]) for name, x in places.items()})
            yield Point(problem, numbers[rows], own[rows], levels)

    def _tried(self) -> list[str]:
        """The axes that change sizes. Each value fails now and not hours in.

        So does the last corner, which is usually the largest.
        """
        first = dict.fromkeys(self.axes, 0)
        forms = set()

        def form(places: Places) -> object:
            if (found := form_of(problem := self._checked({**first, **places}))) not in forms:
                checked_bytes(problem)
                forms.add(found)
            return found

        counts = {name: len(self.axes[name]) for name in self._problem_axes}
        tried = {x: {form({x: i}) for i in range(min(n, _MOST_TRIED))} for x, n in counts.items()}
        form({name: count - 1 for name, count in counts.items()})
        return [name for name, found in tried.items() if len(found) > 1]

    def _checked(self, places: Places) -> Problem:
        """The problem at the least of each level. If the greatest passes too, so do all."""
        if self._levels:
            self._problem({**places, **self._ends[1]})
        return self._problem({**places, **self._ends[0]})

    @functools.cached_property
    def _ends(self) -> list[Places]:
        return [{x: int(end(y)) for x, y in self._levels.items()} for end in (np.argmin, np.argmax)]

    def _problem(self, places: Places) -> Problem:
        solver = self._cached(self._planners, 256, self._planner_at, places, _is_planners)
        world, exact = self._cached(self._models, 1, self._model_at, places, _is_models)
        counts = self.axes.get("num_particles")
        particles = counts[places["num_particles"]] if counts else None
        check_policy(solver, world)
        check_policy(self._policy, world)
        start = self._belief
        if not (start or self._stack) and particles is None:
            start = exact
            particles = None if exact else usual_particles(solver)
        return Problem(solver, world, self._evaluated, start, self._stack, particles)

    def _cached(
        self,
        known: dict[tuple[int, ...], Result],
        most: int,
        make: Callable[[Settings], Result],
        places: Places,
        is_its: Callable[[str], bool],
    ) -> Result:
        """`functools.lru_cache` could not be sent to a worker."""
        own = {name: places[name] for name in self.axes if is_its(name)}
        if (where := tuple(own.values())) not in known:
            if len(known) >= most:
                known.clear()
            known[where] = make({name: self.axes[name][i] for name, i in own.items()})
        return known[where]

    def _model_at(self, point: Settings) -> tuple[Model, Belief | None]:
        world = self._build(**{name.removeprefix("model."): x for name, x in point.items()})
        check_model_type(world)
        return world, CategoricalBelief.initial(world) if has_exact_belief(world) else None

    def _planner_at(self, point: Settings) -> Planner:
        changes = {name: x for name, x in point.items() if "." not in name}
        if levels := {name[5:]: x for name, x in point.items() if "." in name}:
            changes["risk"] = (arguments(self._planner) | changes)["risk"].replace(**levels)
        return self._planner.replace(**changes)


def _is_models(name: str) -> bool:
    return name.startswith("model.")


def _is_planners(name: str) -> bool:
    return not _is_models(name) and name not in (*_STARTS, "num_particles")


def _levels(axes: Mapping[str, Sequence[object]], planner: Planner) -> dict[str, np.ndarray]:
    """The axes whose values need no planner each. To build one takes longer than a small plan."""
    owners = planner, getattr(planner, "risk", None), *axes.get("risk", ())
    if any(overrides(x, "__post_init__", "replace", "plan") for x in owners if x is not None):
        return {}
    if getattr(planner, "screening", None) or "screening" in axes:  # Its sizes follow alpha.
        return {}
    names = (x for x in axes if x in _LEVELS and set(map(type, axes[x])) <= {int, float})
    return {name: np.array(axes[name], float) for name in names}


def _check_names(names: Iterable[str], settings: Settings) -> None:
    for name in names:
        if name.startswith("risk.") and settings.get("risk") is None:
            raise ValueError(f"To sweep {name}, give the planner a risk, such as Entropic(0.05).")
        if not name.startswith(("model.", "risk.")):
            known = [*settings, "num_particles", "seed", "model.NAME", "risk.NAME"]
            check_choice("sweep setting", name, known)


def _axis(name: str, values: Json) -> Sequence[Json]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        values = [values]
    if isinstance(values, np.ndarray | jax.Array) and values.ndim == 1:
        values = values.tolist()
    elif not isinstance(values, range):
        values = [v.tolist() if isinstance(v, np.generic | jax.Array) else v for v in values]
    if not len(values):
        raise ValueError(f"The grid has no values for {name}. Give at least one.")
    if name == "seed":
        check_range("seed", [min(values), max(values)], 0, SEEDS, "[)")
        if not (isinstance(values, range) or all(isinstance(seed, int) for seed in values)):
            raise TypeError(f"Each seed must be a whole number, got {values!r:.80}.")
    return values
