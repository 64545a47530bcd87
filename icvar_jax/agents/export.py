"""An agent as a folder that runs where only JAX is installed."""

import json
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from icvar_jax.agents import turns
from icvar_jax.agents.agent import Agent
from icvar_jax.backend.arrays import named_leaves
from icvar_jax.backend.cache import abstract
from icvar_jax.backend.xla import as_program, compiler_options
from icvar_jax.beliefs.builtin import BuiltinBelief
from icvar_jax.core.identity import following
from icvar_jax.core.types import Array, FilePath, Json, PyTree
from icvar_jax.io.npz import write_npz
from icvar_jax.models.model import action_names

_SCRIPT = Path(__file__).with_name("run_agent.py")
_DATA = "exported.npz"


def export_agent(folder: FilePath, agent: Agent, num_steps: int | None) -> None:
    """Write the compiled turns, the arrays that they read, and the script that runs them.

    Args:
        num_steps: the most that it may take, if a certificate covers no more.
    """
    script = Path(folder, _SCRIPT.name)
    if script.exists() and script.read_bytes() != _SCRIPT.read_bytes():
        raise ValueError(f"{script} exists and is not ours. Move it, or choose another folder.")
    with jax.default_device(jax.devices("cpu")[0]), following(agent):
        header, arrays = _exported(jax.device_put(agent))
    header |= {"num_steps": num_steps, "action_names": action_names(agent.model)}
    script.parent.mkdir(parents=True, exist_ok=True)
    write_npz(script.with_name(_DATA), {"exported_agent": json.dumps(header), **arrays})
    script.write_bytes(_SCRIPT.read_bytes())


def _exported(agent: Agent) -> tuple[Json, dict[str, np.ndarray]]:
    key = jax.random.key_data(jax.random.key(0, impl="threefry2x32"))
    state, blanks = jax.eval_shape(as_program(turns.init), agent, key)
    ended = np.asarray(False)
    calls: dict[str, tuple[Callable[..., object], tuple[object, ...]]] = {
        "init": (_init, (key,)),
        "act": (turns.act, (state,)),
        "observe": (turns.observe, (state, blanks.action, blanks.observation, ended)),
    }
    if isinstance(state.belief, BuiltinBelief):
        calls["miss"] = turns.observe, (state, blanks.action, None, ended)
    if blanks.first_observation is not None:
        calls["observe_first"] = turns.observe_first, (state, blanks.first_observation)

    weights = filter(_is_plain, jax.tree.leaves(agent))
    arrays = {f"weights.{i}": np.asarray(x) for i, x in enumerate(weights)}
    header = {
        "jax": jax.__version__,
        "x64": jax.config.values["jax_enable_x64"],
        "compiler_options": dict(compiler_options()),
        "num_weights": len(arrays),
        "state": list(named_leaves("", state)),
        "fields": {name: _fields(x) for name, x in blanks._asdict().items()},
        "turns": {},
    }
    for name, (turn, inputs) in calls.items():
        exported = _flat_export(turn, agent, inputs)
        arrays[f"turns.{name}"] = np.frombuffer(exported.mlir_module_serialized, np.uint8)
        header["turns"][name] = {
            "inputs": [_type_of(x) for x in exported.in_avals],
            "outputs": [_type_of(x) for x in exported.out_avals],
            "used_inputs": exported.module_kept_var_idx,
            "convention": exported.calling_convention_version,
        }
    return header, arrays


def _flat_export(
    turn: Callable[..., object], agent: Agent, inputs: tuple[object, ...]
) -> jax.export.Exported:
    """`turn` between lists of arrays, since the script knows none of our classes.

    The agent's arrays stay arguments. As constants XLA would fold them, and round otherwise.
    """
    leaves, structure = jax.tree.flatten((agent, inputs))

    def flat(*arrays: Array) -> list[Array]:
        given = iter(arrays)
        filled = [next(given) if _is_plain(x) else x for x in leaves]
        own, rest = jax.tree.unflatten(structure, filled)
        return jax.tree.leaves(turn(own, *rest))

    program = jax.export.export(jax.jit(as_program(flat)), platforms=["cpu"])
    try:
        return program(*abstract([x for x in leaves if _is_plain(x)]))
    except NotImplementedError as error:
        raise ValueError(
            f"The agent cannot be exported: {error} Keep callbacks and prints out of the model "
            "and the policy."
        ) from error


def _init(agent: Agent, key_data: Array) -> object:
    state, _ = turns.init(agent, jax.random.wrap_key_data(key_data, impl="threefry2x32"))
    return state


def _is_plain(leaf: Array) -> bool:
    """Whether NumPy can store it, as it cannot a key."""
    return getattr(leaf.dtype, "kind", None) in ("b", "i", "u", "f")


def _fields(blank: PyTree) -> dict[str, Json]:
    return {name: _type_of(x) for name, x in named_leaves("", blank).items()}


def _type_of(x: Array | jax.core.ShapedArray) -> tuple[tuple[int, ...], str]:
    return x.shape, str(x.dtype)
