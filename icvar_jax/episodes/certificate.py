"""Upper bounds on an agent's figures, at 95% confidence, and what to say of them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from icvar_jax.episodes.betting import upper_bound
from icvar_jax.episodes.intervals import rate_of, sample_tail
from icvar_jax.episodes.limits import Limit
from icvar_jax.episodes.run import Episodes
from icvar_jax.io.display import printable

ERROR_PROBABILITY = 0.05  # of any bound of a certificate, over all the tries that led to it
CUT_COUNT = "Episodes that did not end count against the limits."


class Bound(NamedTuple):
    """One limit of a certificate. The true figure is at most `bound`.

    `kind` is "share" of episodes, "total" for a `Budget`, or "return" for their mean or CVaR.
    """

    limit: float
    estimate: float
    bound: float
    num_episodes: int
    kind: str

    @property
    def holds(self) -> bool:
        return self.bound <= self.limit


def bounds_of(
    episodes: Episodes, limits: Sequence[Limit], error_probability: float
) -> dict[str, Bound]:
    """Upper bounds, all of which are right but for that probability."""
    return {x.name: _bound(episodes, x, error_probability / len(limits)) for x in limits}


def all_hold(bounds: Mapping[str, Bound]) -> bool:
    return all(bound.holds for bound in bounds.values())


def bound_line(name: str, bound: Bound) -> str:
    form = "{:.3%}" if bound.kind == "share" else "{:.4g}"
    limit, estimate, most = map(form.format, bound[:3])
    what = {"share": " in episodes", "total": ", discounted"}.get(bound.kind, "")
    verdict = "Certified" if bound.holds else "NOT CERTIFIED"
    found = f"estimate {estimate}, at most {most}, from {bound.num_episodes:,} episodes"
    return f"{verdict}: {printable(name)}{what} <= {limit} ({found})."


def unended(episodes: Episodes, num_steps: int) -> str:
    """What to say first, if most episodes could have ended and did not."""
    flags = episodes.out_of_steps
    if flags is None or np.mean(flags) <= 0.5:
        return ""
    return f"{flags.mean():.0%} of its episodes did not end within {num_steps:,} steps."


def _bound(episodes: Episodes, limit: Limit, error_probability: float) -> Bound:
    limit.check_range(episodes)
    samples = limit.samples(episodes)
    if limit.kind == "share":
        bound = rate_of(samples, error_probability).high
    else:
        bound = upper_bound(samples, limit.alpha, limit.most, error_probability)
    estimate = sample_tail(samples, limit.alpha)
    return Bound(limit.level, float(estimate), float(bound), len(samples), limit.kind)
