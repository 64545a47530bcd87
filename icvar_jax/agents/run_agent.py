"""Runs the agent in `exported.npz`, beside this file. It needs only JAX, and runs on the CPU.

    from run_agent import Agent

    agent = Agent(seed=0)  # One for each episode, each with another seed.
    action = agent.act()
    agent.observe(reading)

An action or a reading that has several fields is a dict by their names. The file holds a compiled
program, so run only one that you trust.
"""

import dataclasses
import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np

Fields: TypeAlias = Any  # an array, or a dict of them
Turn: TypeAlias = Callable[..., list[np.ndarray]]
EXPORTED = Path(__file__).with_name("exported.npz")


@functools.cache
def load(path: Path) -> tuple[dict, dict[str, Turn]]:
    """The file's header, and its compiled turns by name."""
    with np.load(path, allow_pickle=False) as file:
        if file["format_version"] != 1:
            raise ValueError(f"{path} has another format. Use the script that came with it.")
        header = json.loads(str(file["exported_agent"]))
        code = {name: file[f"turns.{name}"].tobytes() for name in header["turns"]}
        weights = [file[f"weights.{i}"] for i in range(header["num_weights"])]
    cpu = jax.devices("cpu")[0]
    # Another version of XLA may lack our options, and can round otherwise without them.
    options = header["compiler_options"] if jax.__version__ == header["jax"] else None

    def compiled(
        name: str, inputs: list, outputs: list, used_inputs: list, convention: int
    ) -> Turn:
        # `jax.export.deserialize` needs another package, so the code goes into an empty export.
        shapes = [jax.ShapeDtypeStruct(*x) for x in inputs]
        zeros = jax.jit(lambda *_: [jax.numpy.zeros(*x) for x in outputs])
        exported = dataclasses.replace(
            jax.export.export(zeros, platforms=["cpu"])(*shapes),
            mlir_module_serialized=code[name],
            module_kept_var_idx=tuple(used_inputs),
            calling_convention_version=convention,
        )
        program = jax.jit(exported.call).lower(*shapes).compile(options)

        def turn(*arrays: np.ndarray) -> list[np.ndarray]:
            with jax.enable_x64(header["x64"]):
                return jax.device_get(program(*weights, *arrays))

        return turn

    with jax.default_device(cpu), jax.enable_x64(header["x64"]):
        weights = jax.device_put(weights)
        return header, {name: compiled(name, **x) for name, x in header["turns"].items()}


class Agent:
    """One episode: call `act` and `observe` in turn. A first observation, if any, comes first."""

    def __init__(self, seed: int, path: str | Path = EXPORTED) -> None:
        self.header, self._turns = load(Path(path))
        self._state = self._turns["init"](np.array(divmod(seed, 2**32), np.uint32))
        self._awaits_first = "observe_first" in self._turns
        self._has_ended = False
        self._action: Fields = None
        self.q_values: np.ndarray | None = None
        self.log_likelihood: float | None = None

    @property
    def state(self) -> dict[str, np.ndarray]:
        """The belief's arrays, the `step` and the count of `depletions`."""
        return dict(zip(self.header["state"], self._state, strict=True))

    def act(self) -> Fields:
        if self._awaits_first or self._has_ended:
            raise ValueError("The episode has ended, or its first observation is still to come.")
        if self.state["step"] >= (self.header["num_steps"] or np.inf):
            raise ValueError("The agent has taken all the steps that its certificate covers.")
        *parts, flaw, q_values = self._turns["act"](*self._state)
        if np.isnan(flaw):
            raise FloatingPointError("The policy has no finite value for this belief.")
        named = dict(zip(self.header["fields"]["action"], parts, strict=True))
        self._action = named.get("", named)
        self.q_values = None if np.isnan(q_values).all() else q_values[~np.isnan(q_values)]
        return self._action

    def observe(self, reading: Fields, terminal: bool = False, action: Fields = None) -> None:
        """A missed `reading` is None. `action` is the one executed, if it was not the agent's."""
        if self._has_ended:
            raise ValueError("The episode has ended. Make a new agent for the next one.")
        if self._awaits_first and reading is None:
            self._awaits_first = False
            return
        if self._awaits_first:
            turn = "observe_first"
            inputs = self._arrays("first_observation", reading)
        else:
            turn = "miss" if reading is None else "observe"
            inputs = self._arrays("action", self._action if action is None else action)
            inputs += [] if reading is None else self._arrays("observation", reading)
            inputs.append(np.array(bool(terminal)))
        *state, evidence, flaw = self._turns[turn](*self._state, *inputs)
        if np.isnan(flaw):
            raise FloatingPointError("The model gave the filter NaN or infinity.")
        self._state = state
        self._action = None
        self._awaits_first = False
        self._has_ended = bool(terminal)
        self.log_likelihood = None if np.isnan(evidence) else float(evidence)

    def _arrays(self, what: str, given: Fields) -> list[np.ndarray]:
        fields = self.header["fields"][what]
        arrays = []
        named = given if isinstance(given, dict) else {"": given}
        for name, (shape, kind) in fields.items():
            x = np.asarray(named.get(name), float)
            is_whole = kind.startswith("float") or (x == np.round(x)).all()
            if list(x.shape) != shape or np.isnan(x).any() or not is_whole:
                raise ValueError(f"The {what} needs these shapes and types, and no NaN: {fields}.")
            arrays.append(x.astype(kind))
        return arrays
