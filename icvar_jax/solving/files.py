"""A solution's file: those of its values, with its settings, its episodes and its certificate."""

import warnings

import jax
import numpy as np

from icvar_jax.backend.sizes import Sizes
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.beliefs.tempering import can_be_tempered
from icvar_jax.core.checks import check_alpha, check_optional_sizes, check_sizes
from icvar_jax.core.types import Array, FilePath, Json, Settings
from icvar_jax.episodes.certificate import Bound
from icvar_jax.episodes.intervals import Met, return_limits
from icvar_jax.episodes.limits import AIMS
from icvar_jax.episodes.run import Episodes, arrays_of
from icvar_jax.io.describe import describe
from icvar_jax.methods import METHODS  # noqa: F401  # Their values are then among the kinds.
from icvar_jax.models.model import Model
from icvar_jax.planners.policy import Policy
from icvar_jax.risk.objectives import check_objective
from icvar_jax.solving.report import Requirement, Trial
from icvar_jax.values import baseline, files  # noqa: F401
from icvar_jax.values.base import KINDS, Value

_PARTICLES = ("num_particles", "num_filter_particles")
_SETTINGS = ("alpha", "risk", "num_steps", *_PARTICLES, "predicted", "interrupted", "report_alpha")
_BY_EVENT = ("events", "counts", "totals")


def write_solution(path: FilePath, fields: Settings) -> None:
    """From the fields of a `Solution`."""
    header = fields["value"].header() | describe({x: fields[x] for x in (*_SETTINGS, "sizes")})
    header |= {
        "values": [],
        "trials": fields["_trials"],
        "events": [*fields["episodes"].events],
        "requirement": fields["_requirement"],
        "met": fields["episodes"]._met,
        "is_open": fields["_is_open"],
        "notes": fields["notes"],
    }
    arrays = _stored_episodes("episodes", fields["episodes"])
    if fields["baseline"] is not None:
        header["baseline_met"] = fields["baseline"]._met
        arrays |= _stored_episodes("baseline", fields["baseline"])
    for i, value in enumerate([fields["value"], *fields["_others"]]):
        own_header, own_arrays = value.to_arrays()
        header["values"].append(own_header | {"kind": value.file_format.kind})
        arrays |= files.prefixed(f"value{i}", own_arrays)
    files.write_value(path, files.SOLUTION, header, arrays)


def read_solution(path: FilePath, model: Model, rule: Policy | None) -> Settings:
    """The fields of a `Solution`. `rule` is the user's baseline, if it plays one."""
    header, arrays = files.read_value(path, files.SOLUTION, model)
    with files.undamaged(path):
        fields: Settings = {name: header[name] for name in _SETTINGS}
        fields["risk"] = files.stored_risk(header)
        check_objective(fields["alpha"], fields["risk"])
        check_alpha(fields["report_alpha"])
        check_sizes(num_steps=fields["num_steps"])
        check_optional_sizes(**{name: fields[name] for name in _PARTICLES})
        first, *others = (
            _restored_value(
                model, own | {"baseline": rule}, files.take_prefixed(f"value{i}", arrays)
            )
            for i, own in enumerate(header["values"])
        )
        requirement = _restored_requirement(header["requirement"], 1 + len(others))
        fields |= {
            "value": first,
            "_others": tuple(others),
            "_requirement": requirement,
            "_trials": tuple(Trial(str(x), float(y), int(z)) for x, y, z in header["trials"]),
            # Version 2 has it at the end of the requirement.
            "_is_open": bool(header.get("is_open", (header["requirement"] or [])[3:] == [True])),
            "episodes": _restored_episodes("episodes", model, header, "met", arrays),
            "notes": tuple(map(str, header.get("notes", ()))),
            "sizes": _restored_sizes(header.get("sizes")),
        }
        if "baseline_met" in header:
            fields["baseline"] = _restored_episodes(
                "baseline", model, header, "baseline_met", arrays
            )
    if (
        "met" not in header
        and requirement
        and any(x.kind != "share" for _, x in requirement.bounds)
    ):
        warnings.warn(
            f"{path} is from release 0.2, whose bounds on a budget, a mean or a CVaR could miss a "
            "rare and huge outcome. Solve the model again for a certificate that cannot.",
            stacklevel=3,
        )
    elif (
        "sizes" not in header and requirement and requirement.bounds and _is_tempered(model, fields)
    ):
        warnings.warn(
            f"{path} was certified with the filter of an earlier release. Today's takes in sharp "
            "readings better, but is another. Check it again with icvar.certify.",
            stacklevel=3,
        )
    return fields


def _is_tempered(model: Model, fields: Settings) -> bool:
    count = fields["num_filter_particles"]
    if count is None:
        return False
    return can_be_tempered(
        jax.eval_shape(lambda: ParticleBelief.initial(jax.random.key(0), model, count))
    )


def _restored_value(model: Model, header: Settings, arrays: dict[str, np.ndarray]) -> Value:
    if header["kind"] not in KINDS:
        raise files.Unsuitable(
            f"It holds a {header['kind']!r}. Import the module that defines that."
        )
    return KINDS[header["kind"]].from_arrays(
        files.with_stored_prices(model, header), header, arrays
    )


def _stored_episodes(prefix: str, episodes: Episodes) -> dict[str, Array]:
    """Events go by their places, since a name may be any text."""
    played = {name: x for name, x in arrays_of(episodes).items() if x is not None}
    for field in _BY_EVENT:
        own = played.pop(field)
        played |= {f"{field}{i}": own[name] for i, name in enumerate(episodes.events)}
    return files.prefixed(prefix, played)


def _restored_episodes(
    prefix: str, model: Model, header: Settings, met: str, arrays: dict[str, np.ndarray]
) -> Episodes:
    played: Settings = files.take_prefixed(prefix, arrays)
    shape = played["returns"].shape
    files.require(len(shape) == 1 and shape[0])
    files.require(all(x.shape == shape for x in jax.tree.leaves(played)))
    for field in _BY_EVENT:
        played[field] = {name: played.pop(f"{field}{i}") for i, name in enumerate(header["events"])}
    return Episodes(
        **played,
        trajectories=None,
        _limits=return_limits(model, header["num_steps"]),
        _num_steps=header["num_steps"],
        _met=_restored_met(header.get(met)),
    )


def _restored_met(stored: Json) -> Met:
    """Version 1 had none."""
    if stored is None:
        return Met()
    (low, high), amounts, lasting = stored
    ranges = tuple((str(name), (float(x), float(y))) for name, (x, y) in amounts)
    return Met((float(low), float(high)), ranges, float(lasting))


def _restored_sizes(stored: Json) -> Sizes | None:
    """Versions 1 and 2 had none."""
    if stored is None:
        return None
    fields: Settings = {name: tuple(x) if type(x) is list else x for name, x in stored.items()}
    return Sizes(**fields)


def _restored_requirement(stored: Json, num_values: int) -> Requirement | None:
    if stored is None:
        files.require(num_values == 1)
        return None
    minimize, shares, bounds, *_ = stored
    files.require(minimize in AIMS and len(shares) == num_values)
    files.require(min(shares) > 0 and np.isclose(sum(shares), 1))
    kinds = float, float, float, int, str
    typed = ((name, (f(x) for f, x in zip(kinds, row, strict=True))) for name, row in bounds)
    certificate = tuple((str(name), Bound(*row)) for name, row in typed)
    return Requirement(minimize, tuple(map(float, shares)), certificate)
