"""What `bracket` returns."""

import dataclasses

import numpy as np

from icvar_jax.core.types import Row
from icvar_jax.io.display import Table


@dataclasses.dataclass(frozen=True, repr=False)
class Bracket:
    """A 95% interval for a true Iterated CVaR value. For a stack, these are arrays `[N]`.

    Attributes:
        low, high: its ends. They are infinite for a belief that time did not reach.
        estimate: its middle.
        converged: whether it met the tolerance.
        num_branches, num_particles: the sizes that were enough, or else the last that were tried.
            Beliefs without particles have None.
        history: a row for each belief and size, with `belief`, `num_branches`, `num_particles`,
            `num_trees`, and the `low` and `high` that stood after it.
        seconds: the time that it took, with compilation.
    """

    low: float | np.ndarray
    high: float | np.ndarray
    estimate: float | np.ndarray
    converged: bool | np.ndarray
    num_branches: int | np.ndarray
    num_particles: int | np.ndarray | None
    history: list[Row]
    seconds: float

    def __repr__(self) -> str:
        return bracket_table(self).text()

    def _repr_html_(self) -> str:
        return bracket_table(self).html()


def bracket_table(found: Bracket) -> Table:
    names = "low", "high", "estimate", "converged", "num_branches", "num_particles"
    columns = {x: np.atleast_1d(y) for x in names if (y := getattr(found, x)) is not None}
    if np.ndim(found.low):
        columns = {"belief": np.arange(np.size(found.low)), **columns}
    rows = zip(*columns.values(), strict=True)
    return Table(tuple(columns), rows, np.size(found.low), verdict(found))


def verdict(found: Bracket) -> str:
    """What was enough, or that nothing was."""
    done = np.atleast_1d(found.converged)
    took = f"{found.seconds:.0f} s"
    if not done.all():
        which = f"{(~done).sum():,} of {len(done):,} brackets" if np.ndim(found.low) else "It"
        return (
            f"{which} did not converge in {took}. The true value is still inside at 95% "
            "confidence. To narrow it, raise seconds; to stop sooner, raise rtol or atol."
        )
    sizes = f"N_b = {np.max(found.num_branches):,}"
    if found.num_particles is not None:
        sizes += f" with {np.max(found.num_particles):,} particles"
    return f"{sizes} was enough, in {took}. The true value is inside at 95% confidence."
