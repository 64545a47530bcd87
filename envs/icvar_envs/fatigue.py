"""Fatigue: the k-out-of-n steel structure of IMP-MARL (Leroy and others, 2023)."""

import functools
from collections.abc import Mapping

import numpy as np
from scipy.special import ndtr

import icvar_jax as icvar
from icvar_envs._parameters import require_counts

# The bins' edges, in mm. Beyond the last lies failure.
_EDGES = np.append(0, np.geomspace(1e-4, 20, 29))
_FAILED_DEPTH = 21.0  # mm, as an inspection meets it
_EXPONENT = 3.5  # of Paris's law
_CYCLES = 1e6  # in a year
_RATES = 200  # points of the integral over a component's own rate of growth
_DEVIATIONS = 5.5  # that those reach out to


def Fatigue(
    n: int = 3,
    k: int = 2,
    *,
    true_failures: bool = False,
    inspection_cost: float = 1.0,
    repair_cost: float = 20.0,
    failure_cost: float = 10_000.0,
    visit_cost: float = 0.0,
    capacity: int | None = None,
    discount: float = 0.95,
    num_steps: int = 30,
    mean_crack: float = 1.0,
    detection_scale: float = 8.0,
    stress: tuple[float, float] = (70.0, 10.0),
    log_growth: tuple[float, float] = (-35.2, 0.5),
    tables: Mapping[str, np.ndarray] | None = None,
) -> icvar.Components:
    """Inspect and repair n steel components whose cracks grow, of which k must hold.

    A crack's depth lies in one of 30 bins, and the last is failure. An inspection reads 1 if it
    detects the crack, and every other reading is 0. A repair draws a new crack.

    Args:
        true_failures: charge `failure_cost` when the structure truly goes down. By default it is
            a `Failure`'s `rise_cost`, as in IMP-MARL.
        mean_crack: of a new crack, in mm, which is exponential.
        detection_scale: a crack of depth d is detected with the chance 1 - exp(-d / this).
        stress, log_growth: the mean and deviation of Paris's S and ln C, which each component
            draws once.
        tables: `grow` `[ages, bins, bins]`, `new` `[bins]` and `detect` `[bins]`, in place of
            those four.
    """
    require_counts(n, k)
    if not (isinstance(num_steps, int | np.integer) and 1 <= num_steps <= 1000):
        raise ValueError(f"num_steps must be a whole number from 1 to 1,000, got {num_steps!r}.")
    if tables is None:
        sizes = np.array([mean_crack, detection_scale, *stress, log_growth[1]], float)
        if not (np.isfinite([*sizes, *log_growth]).all() and (sizes > 0).all()):
            raise ValueError(
                "The crack, its detection, the stress and both deviations must be > 0."
            )
        grow, new = _growth(num_steps, mean_crack, tuple(stress), tuple(log_growth))
        depths = np.append((_EDGES[1:] + _EDGES[:-1]) / 2, _FAILED_DEPTH)
        tables = {"grow": grow, "new": new, "detect": -np.expm1(-depths / detection_scale)}
    if missing := {"grow", "new", "detect"} - set(tables):
        raise ValueError(f"tables lacks {min(missing)!r}. Give grow, new and detect.")
    detect = np.asarray(tables["detect"], float)
    component = icvar.Part(
        transitions={"wait": tables["grow"], "inspect": tables["grow"], "repair": tables["new"]},
        observations={
            "wait": [1, 0],
            "inspect": np.stack([1 - detect, detect], -1),
            "repair": [1, 0],
        },
        costs={"inspect": inspection_cost, "repair": repair_cost},
        initial=tables["new"],
        renews=["repair"],
        name="component",
    )
    charge = {"onset_cost" if true_failures else "rise_cost": failure_cost}
    return icvar.Components(
        [component] * n,
        {"down": icvar.Failure(icvar.KOutOfN(k), **charge)},
        visit_cost=visit_cost,
        capacity=capacity,
        discount=discount,
        num_steps=num_steps,
    )


@functools.lru_cache(maxsize=8)
def _growth(
    num_ages: int, mean_crack: float, stress: tuple[float, float], log_growth: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """The moves between bins `[ages, 30, 30]`, and the bins of a new crack `[30]`.

    Each year takes a component's own rate off d ** (1 - m / 2). So given the rate, the new cracks
    that lie in any bin at any age are an interval, whose chance is exact.
    """
    rates, weights = _rates(stress, log_growth)
    power = 1 - _EXPONENT / 2
    with np.errstate(divide="ignore"):
        edges = _EDGES**power

    def beyond(age: int) -> tuple[np.ndarray, np.ndarray]:
        """`[R, 30]` twice: the chance of having passed each bin's lower edge, and its upper one."""
        passed = np.exp(-((edges + age * rates[:, None]) ** (1 / power)) / mean_crack)
        return passed, np.pad(passed[:, 1:], [(0, 0), (0, 1)])

    tables = []
    for age in range(num_ages):
        (lower, upper), (next_lower, next_upper) = beyond(age), beyond(age + 1)
        both = np.minimum(lower[:, :, None], next_lower[:, None])
        both -= np.maximum(upper[:, :, None], next_upper[:, None])
        moves = np.tensordot(weights, both.clip(0), 1) + 1e-300 * np.eye(len(edges))
        tables.append(moves / moves.sum(1, keepdims=True))
    lower, upper = beyond(0)
    return np.array(tables), (lower - upper)[0]


def _rates(
    stress: tuple[float, float], log_growth: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """Yearly rates `[R]`, even in their logarithm, and their chances."""
    draws = np.linspace(-_DEVIATIONS, _DEVIATIONS, _RATES)
    stresses = np.maximum(stress[0] + stress[1] * draws, 1e-3 * stress[0])
    factor = (_EXPONENT / 2 - 1) * _CYCLES * (stresses * np.sqrt(np.pi)) ** _EXPONENT
    centers = np.log(factor) + log_growth[0]
    reach = _DEVIATIONS * log_growth[1]
    cuts = np.linspace(centers[0] - reach, centers[-1] + reach, 4 * _RATES + 1)
    below = np.exp(-(draws**2) / 2) @ ndtr((cuts - centers[:, None]) / log_growth[1])
    return np.exp((cuts[1:] + cuts[:-1]) / 2), np.diff(below) / np.ptp(below)
