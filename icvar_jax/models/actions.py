"""The actions that a value chooses among."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.cluster.vq import kmeans, vq

from icvar_jax.backend.arrays import take
from icvar_jax.backend.columns import columns
from icvar_jax.core.identity import jit
from icvar_jax.core.types import Action, PRNGKey
from icvar_jax.models.dynamics import random_action
from icvar_jax.models.model import Model, finite_actions
from icvar_jax.models.noise import Seed

_NUM_CANDIDATES = 16  # A backup tries each, so its time grows with their number.
_NUM_DRAWN = 2048  # so that each candidate stands for about a hundred


def candidate_actions(key: PRNGKey, model: Model) -> Action:
    """The model's listed actions, or a few of its sampled ones that stand for the rest."""
    if (actions := finite_actions(model)) is not None:
        return actions
    drawn = jax.device_get(jit(random_action)(model, Seed.from_key(key).spread(_NUM_DRAWN).fork()))
    points = columns(drawn, np).astype(float)
    if not np.isfinite(points).all():
        raise FloatingPointError("sample_action gave NaN or infinity. Run check_model(model).")
    points /= points.std(0) + (points.std(0) == 0)
    _, distinct = np.unique(points, return_index=True, axis=0)
    if len(distinct) > _NUM_CANDIDATES:
        # Drawn actions near the centres, since a centre itself may be no valid action.
        distinct = np.unique(vq(kmeans(points, _NUM_CANDIDATES, seed=0)[0], points)[0])
    return jax.tree.map(jnp.asarray, take(drawn, distinct))
