"""Names for the roles that values play. Those of arrays, trees and keys come from chex."""

import os
from typing import Any, TypeAlias, TypeVar

from chex import ArrayDevice as Array  # noqa: F401
from chex import ArrayTree, Device, Numeric, PRNGKey  # noqa: F401

# Each model chooses these pytrees. Were they `chex.ArrayTree`, a type checker would forbid a
# model's methods to ask for their own kind of state.
State: TypeAlias = Any
Action: TypeAlias = Any
Observation: TypeAlias = Any
Draws: TypeAlias = Any  # what a model's function gets as noise: a key, or its own bulk draws

HostOrDevice: TypeAlias = Any  # a float64 NumPy array on the host, and a JAX array under `jit`
Json: TypeAlias = Any  # what `json` can write
Row: TypeAlias = dict[str, Json]
Settings: TypeAlias = dict[str, Any]  # arguments by name, from a caller or the command line
FilePath: TypeAlias = str | os.PathLike[str]

PyTree = TypeVar("PyTree")  # a pytree that comes out with the structure that it went in with
Result = TypeVar("Result")
