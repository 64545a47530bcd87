"""A search over joint actions, which are far too many to list.

It ranks the changes of single parts, and tries the best few of them together. That stops it from
repairing two parts where one would do. Then it does the same again, from the best that it found.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from icvar_jax.backend.arrays import rough_order
from icvar_jax.beliefs.components import ComponentBelief
from icvar_jax.core.types import Array, Numeric
from icvar_jax.learning.network import Network
from icvar_jax.methods.components.backup import Backup, backup_of
from icvar_jax.methods.components.frame import Frame, structures_of
from icvar_jax.models.components.model import Components
from icvar_jax.models.noise import Seed

_PASSES = 2  # More gain nothing.
_FEW = 3  # It always tries up to this many changes, also if each seems bad alone.
_SHARES = (0.25, 0.5, 0.75, 1.0)  # and these shares of all that seem good
_MENDED = (2, 3, 5)  # of the worst parts together, since no single one may bring a system back


@partial(jax.jit, inline=True)
def search(
    frame: Frame, network: Network, seed: Seed, belief: ComponentBelief, steps_left: Numeric
) -> tuple[Array, Array]:
    """The joint actions `[C, n]` that it tried last, among them the best, and their Q-values."""
    model = frame.model
    backup = backup_of(frame, network, seed, belief, steps_left)
    offers = jnp.asarray(model._tables.offers)[model._tables.kinds].T
    mends, needs = _mending(backup, offers)
    count = len(mends)

    def one_pass(best: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        singles = backup.singles(best)
        q_values = jnp.where(offers, singles.q_values, jnp.inf)
        is_taken = best == jnp.arange(len(q_values))[:, None]
        gains = jnp.where(is_taken, jnp.inf, q_values - jnp.where(is_taken, q_values, 0).sum(0))
        least = gains.min(0)
        changed = _ranks(least) < _counts((least < 0).sum(), count)[:, None]
        actions = [jnp.where(changed, gains.argmin(0), best)]
        actions += [jnp.where(needs < k, mends, best)[None] for k in _MENDED if k < count + 2]
        tried = _within_capacity(model, jnp.concatenate(actions).astype(jnp.int32), q_values)
        found = backup.q_values(tried, singles)
        return tried[found.argmin()], (tried, found)

    _, (actions, q_values) = lax.scan(one_pass, jnp.zeros(count, jnp.int32), length=_PASSES)
    return actions[-1], q_values[-1]


def _mending(backup: Backup, offers: Array) -> tuple[Array, Array]:
    """`[n]`: the action that makes each part least likely to be failed, and that gain's rank."""
    failed = jnp.where(offers, backup.outcomes.means.chances[1], jnp.inf)
    drops = failed - failed[0]
    return jnp.where(drops.min(0) < -1e-6, drops.argmin(0), 0), _ranks(drops.min(0))


def _counts(num_good: Array, most: int) -> Array:
    if most <= _FEW + len(_SHARES):
        return jnp.arange(most + 1)
    more = _FEW + jnp.ceil(np.array(_SHARES) * jnp.maximum(num_good - _FEW, len(_SHARES)))
    return jnp.concatenate([jnp.arange(_FEW + 1), more.astype(int)])


def _ranks(x: Array) -> Array:
    """`[n]`, from 0 for the least."""
    places = jnp.arange(len(x), dtype=jnp.int32)
    return jnp.zeros_like(places).at[rough_order(x)].set(places, unique_indices=True)


def _within_capacity(model: Components, actions: Array, q_values: Array) -> Array:
    """`[C, n]`, in which the parts that gain least give way. `q_values` `[A, n]` tell which."""
    capacities = model._layout.capacities
    is_free = np.array([not a or x is None for a, x in enumerate(capacities)])
    next_best = jnp.where(is_free[:, None], q_values, jnp.inf).argmin(0).astype(jnp.int32)
    for a, most in reversed(list(enumerate(capacities))):
        if most is not None:
            counted = actions == a if a else actions > 0
            instead = next_best if a else jnp.zeros_like(next_best)
            own, other = (jnp.take_along_axis(q_values, x, 0) for x in (actions, instead[None]))
            ranks = jax.vmap(_ranks)(jnp.where(counted, own - other, jnp.finfo(jnp.float32).max))
            actions = jnp.where(counted & (ranks >= most), instead, actions)
    return actions


def search_bytes(model: Components) -> int:
    """About how much memory one search takes."""
    count, size = model._tables.initial.shape
    layout = model._layout
    outcomes = sum(map(len, layout.readings))
    tails = sum(enough * np.size(groups) for x in structures_of(model) for enough, groups in x)
    return 4 * (count * (size**2 + outcomes * (4 * size + 256)) + 16 * int(tails))
