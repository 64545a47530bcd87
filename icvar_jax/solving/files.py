"""A solution's file: those of its values, with its settings, its episodes and its certificate."""

import warnings

import jax
import numpy as np

from icvar_jax.core.checks import check_alpha, check_optional_sizes, check_sizes
from icvar_jax.core.types import Array, FilePath, Json, Settings
from icvar_jax.episodes.intervals import Met, return_limits
from icvar_jax.episodes.run import Episodes, arrays_of
from icvar_jax.io.describe import describe
from icvar_jax.methods.belief import value as belief
from icvar_jax.methods.point_based import value as point_based
from icvar_jax.methods.state import value as state
from icvar_jax.models.model import Model
from icvar_jax.risk.objectives import check_objective
from icvar_jax.solving.certificate import Bound
from icvar_jax.solving.limits import AIMS
from icvar_jax.values import files

_KINDS = {"FittedValue": belief, "PointBasedValue": point_based, "StateValue": state}
_PARTICLES = ("num_particles", "num_filter_particles")
_SETTINGS = ("alpha", "risk", "num_steps", *_PARTICLES, "predicted", "interrupted", "report_alpha")
_BY_EVENT = ("events", "counts", "totals")


def write_solution(path: FilePath, fields: Settings) -> None:
    values, arrays = [], _stored_episodes(fields["episodes"])
    for i, value in enumerate([fields["value"], *fields["_others"]]):
        header, own = _KINDS[kind := type(value).__name__].stored(value)
        values.append(header | {"kind": kind})
        arrays |= files.prefixed(f"value{i}", own)
    header = files.header_of(fields["value"]) | describe({x: fields[x] for x in _SETTINGS})
    header |= {
        "values": values,
        "trials": fields["_trials"],
        "events": [*fields["episodes"].events],
    }
    header["requirement"] = fields["_requirement"] and [*fields["_requirement"], fields["_is_open"]]
    header["met"] = fields["episodes"]._met
    files.write_value(path, "Solution", header, arrays)


def read_solution(path: FilePath, model: Model) -> Settings:
    """The fields of a `Solution`."""
    header, arrays = files.read_value(path, "Solution", model)
    with files.undamaged(path):
        fields: Settings = {name: header[name] for name in _SETTINGS}
        fields["risk"] = files.stored_risk(header)
        check_objective(fields["alpha"], fields["risk"])
        check_alpha(fields["report_alpha"])
        check_sizes(num_steps=fields["num_steps"])
        check_optional_sizes(**{name: fields[name] for name in _PARTICLES})
        episodes = _restored_episodes(header["events"], files.take_prefixed("episodes", arrays))
        trials = [(str(name), float(mean), int(count)) for name, mean, count in header["trials"]]
        parts = [(_KINDS[own["kind"]], dict(own)) for own in header["values"]]
        stated = _restored_requirement(header["requirement"], len(parts))
        met = _restored_met(header.get("met"))
    value, *others = (
        kind.restored(path, model, own, files.take_prefixed(f"value{i}", arrays))
        for i, (kind, own) in enumerate(parts)
    )
    steps = fields["num_steps"]
    fields["episodes"] = episodes.replace(
        _limits=return_limits(model, steps), _num_steps=steps, _met=met
    )
    if "met" not in header and any(x.kind != "share" for _, x in (stated[2] if stated else ())):
        warnings.warn(
            f"{path} is from release 0.2, whose bounds on a budget, a mean or a CVaR could miss a "
            "rare and huge outcome. Solve the model again for a certificate that cannot.",
            stacklevel=3,
        )
    return fields | {
        "value": value,
        "_others": (*others,),
        "_trials": trials,
        "_requirement": stated and stated[:3],
        "_is_open": bool(stated and stated[3]),
    }


def _stored_episodes(episodes: Episodes) -> dict[str, Array]:
    """Events go by their places, since a name may be any text."""
    played = {name: x for name, x in arrays_of(episodes).items() if x is not None}
    for field in _BY_EVENT:
        own = played.pop(field)
        played |= {f"{field}{i}": own[name] for i, name in enumerate(episodes.events)}
    return files.prefixed("episodes", played)


def _restored_episodes(names: list[str], played: Settings) -> Episodes:
    shape = played["returns"].shape
    files.require(len(shape) == 1 and shape[0])
    files.require(all(x.shape == shape for x in jax.tree.leaves(played)))
    for field in _BY_EVENT:
        played[field] = {name: played.pop(f"{field}{i}") for i, name in enumerate(names)}
    return Episodes(**played, trajectories=None)


def _restored_met(stored: Json) -> Met:
    """Version 1 had none."""
    if stored is None:
        return Met()
    (low, high), amounts, lasting = stored
    ranges = tuple((str(name), (float(x), float(y))) for name, (x, y) in amounts)
    return Met((float(low), float(high)), ranges, float(lasting))


def _restored_requirement(stored: Json, num_values: int) -> Json:
    if stored is None:
        files.require(num_values == 1)
        return None
    minimize, shares, bounds, *counts_cut = stored
    files.require(minimize in AIMS and len(shares) == num_values)
    files.require(min(shares) > 0 and np.isclose(sum(shares), 1))
    kinds = float, float, float, int, str
    typed = ((name, (f(x) for f, x in zip(kinds, row, strict=True))) for name, row in bounds)
    certificate = tuple((str(name), Bound(*row)) for name, row in typed)
    return minimize, tuple(map(float, shares)), certificate, counts_cut == [True]
