"""A value of beliefs in the making."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from icvar_jax.backend.arrays import length, num_bytes, take
from icvar_jax.backend.memory import check_memory
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.categorical import CategoricalBelief
from icvar_jax.beliefs.stacks import initial_beliefs
from icvar_jax.core.promotion import standard_promotion
from icvar_jax.core.types import PRNGKey
from icvar_jax.methods.belief.features import parts_of
from icvar_jax.methods.belief.learning import REPLAY, TEAMS, WALKERS, Course, new_teams, train
from icvar_jax.methods.belief.network import new_network
from icvar_jax.methods.belief.setup import new_frame
from icvar_jax.methods.belief.value import FittedValue, clock_of, frame_of
from icvar_jax.models.model import Model
from icvar_jax.models.tabular.tables import has_exact_belief
from icvar_jax.risk.objectives import objective_of

_ORIGINS, _FILTER = 16, 4  # beliefs, and a walker's particles for each one in a backup
_MAX_LIFETIME = 200


class Learner:
    """It trains in as many stages as it is asked to.

    Attributes:
        value: the value so far.
    """

    @standard_promotion()
    def __init__(
        self,
        key: PRNGKey,
        blank: FittedValue,
        *,
        width: int,
        num_particles: int,
        num_branches: int,
        num_updates: int,
        origins: Belief | None = None,
        like: FittedValue | None = None,
    ) -> None:
        """Learn the value that `blank` has the settings of, from nothing or from one `like` it.

        Walkers begin at the stack `origins`, or else at the initial belief.
        """
        self._key, frame_key, team_key = jax.random.split(key, 3)
        model, start, horizon = blank.model, blank.start, clock_of(blank)
        looks = origins is None
        origins = _initial(key, model, _FILTER * num_particles) if origins is None else origins
        if like is None:
            frame = new_frame(frame_key, model, start, horizon, origins)
        else:
            frame = frame_of(like).replace(model=model, start=start)
        means = jax.eval_shape(frame.pooled, take(origins, 0), 1)[0]
        features = parts_of(frame.basis, model, start, jnp.zeros(means.shape))
        rows = length(frame.actions) * (num_particles + num_branches) * (means.size + width)
        size = 4 * REPLAY * means.size + WALKERS * (12 * rows + 16 * num_bytes(take(origins, 0)))
        check_memory(TEAMS * size, "Learning a value of beliefs", "Use a smaller state.")
        rng = np.random.default_rng(int(jax.random.bits(key)))
        network = new_network(rng, features, horizon, width) if like is None else like._network
        # A walker lives until the discount leaves a twentieth.
        lifetime = horizon or math.ceil(min(3 / (1 - float(model.discount)), _MAX_LIFETIME))
        sizes = looks, num_particles, num_branches, num_updates
        self._course = Course(frame, objective_of(blank), origins, jnp.array(lifetime), *sizes)
        self._teams = new_teams(team_key, self._course, network)
        parts = frame.actions, frame.basis, frame.observations
        self.value = blank.replace(_network=network, _parts=parts)

    def train(self, num_stints: int, rate: float, bar: tqdm) -> None:
        self._key, key = jax.random.split(self._key)
        errors = []
        for teams, error in train(key, self._course, self._teams, num_stints, rate):
            self._teams = teams
            errors.append(error)
            recent = float(np.sqrt(np.mean(np.square(errors[-4:]))))
            self.value = self.value.replace(_network=self._teams[0].average, held_out_error=recent)
            bar.set_postfix(error=f"{recent:.3g}", refresh=False)
            bar.update()


def _initial(key: PRNGKey, model: Model, num_particles: int) -> Belief:
    if has_exact_belief(model):
        return CategoricalBelief(np.asarray(model.initial)[None])
    return initial_beliefs(key, model, _ORIGINS, num_particles)
