"""An agent's place in an episode, and its `.npz` file."""

import json
from typing import NamedTuple

import jax
import numpy as np

from icvar_jax.agents.agent import Agent, AgentState
from icvar_jax.backend.arrays import named_leaves
from icvar_jax.core.fingerprint import fingerprint
from icvar_jax.core.frozen import arguments
from icvar_jax.core.types import Action, FilePath, PyTree
from icvar_jax.io.npz import read_npz, write_npz
from icvar_jax.io.sameness import change_since, is_fingerprint


class Memory(NamedTuple):
    state: AgentState
    action: Action = None  # that awaits its observation
    awaits_first: bool = False  # whether the model's first observation is still to come
    has_ended: bool = False


def write_agent(path: FilePath, agent: Agent, memory: Memory) -> None:
    header = {
        "fingerprint": fingerprint(arguments(agent)),
        "has_acted": memory.action is not None,
        "awaits_first": memory.awaits_first,
        "has_ended": memory.has_ended,
    }
    arrays = named_leaves("state", memory.state) | named_leaves("action", memory.action)
    write_npz(path, {"agent": json.dumps(header), **arrays})


def read_agent(path: FilePath, agent: Agent, fresh: Memory, blank_action: Action) -> Memory:
    """What was saved, if that was the same `agent`. A `fresh` memory shows the shapes."""
    arrays = read_npz(path, lambda names: names if "agent" in names else [])
    if not arrays:
        raise ValueError(f"{path} is not a file that agent.save wrote.")
    damaged = ValueError(f"The agent in {path} is damaged. Start a new episode.")
    try:
        header = json.loads(str(arrays["agent"]))
        stored = header["fingerprint"]
        has_acted, *flags = (bool(header[x]) for x in ("has_acted", "awaits_first", "has_ended"))
    except (ValueError, LookupError, TypeError):
        raise damaged from None
    if not is_fingerprint(stored):
        raise damaged
    if change := change_since(stored, fingerprint(arguments(agent)), (None, None)):
        raise ValueError(
            f"{path} was saved by another agent: {change}. Resume it with the same solution."
        )

    def restored(prefix: str, example: PyTree) -> PyTree:
        leaves = []
        for name, wanted in named_leaves(prefix, example).items():
            found = arrays.get(name, np.array(""))
            fits = found.shape == wanted.shape and found.dtype.kind == wanted.dtype.kind
            if not fits or np.isnan(found).any():
                raise damaged
            leaves.append(found.astype(wanted.dtype))
        return jax.tree.unflatten(jax.tree.structure(example), leaves)

    action = restored("action", blank_action) if has_acted else None
    return Memory(jax.device_put(restored("state", fresh.state)), action, *flags)
