"""A solution's file: that of its value, with its settings and its episodes."""

import jax
import numpy as np

from icvar_jax.core.checks import check_sizes
from icvar_jax.core.types import FilePath, Settings
from icvar_jax.io.describe import describe
from icvar_jax.models.model import Model
from icvar_jax.playing.episodes import Episodes
from icvar_jax.playing.intervals import return_limits
from icvar_jax.risk.objectives import check_objective
from icvar_jax.values import files
from icvar_jax.values.belief import value as belief
from icvar_jax.values.point_based import value as point_based
from icvar_jax.values.state import value as state

_KINDS = {"FittedValue": belief, "PointBasedValue": point_based, "StateValue": state}
_SIZES = ("num_steps", "num_particles", "num_filter_particles")
_SETTINGS = ("alpha", "risk", *_SIZES, "predicted", "interrupted")
_COUNTS = ("returns", "lengths", "depletions")


def write_solution(path: FilePath, fields: Settings) -> None:
    value, episodes = fields["value"], fields["episodes"]
    header, arrays = _KINDS[kind := type(value).__name__].stored(value)
    header["solution"] = describe({name: fields[name] for name in _SETTINGS})
    header["solution"] |= {"kind": kind, "trials": fields["_trials"], "events": [*episodes.events]}
    played = {name: getattr(episodes, name) for name in _COUNTS}
    played["events"] = np.reshape([*episodes.events.values()], (-1, len(episodes.returns)))
    files.write_value(path, "Solution", header, arrays | files.prefixed("episodes", played))


def read_solution(path: FilePath, model: Model) -> Settings:
    """The fields of a `Solution`."""
    header, arrays = files.read_value(path, "Solution", model)
    played = files.take_prefixed("episodes", arrays)
    with files.undamaged(path):
        stored = header["solution"]
        fields: Settings = {name: stored[name] for name in _SETTINGS}
        fields["risk"] = files.stored_risk(stored)
        check_objective(fields["alpha"], fields["risk"])
        check_sizes(fields, _SIZES[0], optional=" ".join(_SIZES[1:]))
        returns, lengths, depletions = (played[name] for name in _COUNTS)
        events = dict(zip(stored["events"], played["events"], strict=True))
        shapes = {x.shape for x in jax.tree.leaves((lengths, depletions, events))}
        files.require(returns.ndim == 1 and len(returns) and shapes == {returns.shape})
        trials = [(str(name), float(mean), int(count)) for name, mean, count in stored["trials"]]
        kind = _KINDS[stored["kind"]]
    limits = return_limits(model, fields["num_steps"])
    episodes = Episodes(returns, lengths, events, depletions, None, limits, fields["num_steps"])
    value = kind.restored(path, model, header, arrays)
    return fields | {"value": value, "episodes": episodes, "_trials": trials}
