"""Public models and reference tables, which the repository does not carry."""

import json
from pathlib import Path
from typing import NamedTuple

import click

import icvar_jax as icvar
from icvar_envs import Tiger

_FACTORED = {
    "Tiger": 19.3711,
    "Hallway": 0.979143,
    "TagAvoid": -5.95855,
    "RockSample_7_8": 21.0416,
    "RockSample_11_11": 20.9753,
    "Mosquito1": 133.769,
    "gouldian4Exp": 85.0282,
    "small_full": 97.2499,
}


class PublicFile(NamedTuple):
    path: Path
    sarsop_reward: float  # guaranteed in 20 s of one core, or 60 for RockSample_11_11


data_option = click.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    envvar="ICVAR_TEST_DATA",
    show_envvar=True,
    required=True,
    help="The folder of public files, as for the tests.",
)


def public_files(data):
    """Each by its name."""
    rows = map(json.loads, (data / "reference/sarsop_values.jsonl").read_text().splitlines())
    factored = {data / f"pomdpx-files/{name}.pomdpx": x for name, x in _FACTORED.items()}
    rewards = {data / x["file"]: x["reward_achieved"] for x in rows} | factored
    return {path.name: PublicFile(path, reward) for path, reward in rewards.items()}


def public_models(data, *names):
    """Each one's short name and model. "Tiger" is the library's own."""
    for name in names:
        model = Tiger() if name == "Tiger" else icvar.read_pomdp(data / "pomdp-files" / name)
        yield Path(name).stem, model
