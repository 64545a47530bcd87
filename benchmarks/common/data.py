"""Public models and reference tables, which the repository does not carry."""

from pathlib import Path

import click

import icvar_jax as icvar
from icvar_envs import Tiger

data_option = click.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    envvar="ICVAR_TEST_DATA",
    show_envvar=True,
    required=True,
    help="The folder of public files, as for the tests.",
)


def public_models(data, *names):
    """Each one's short name and model. "Tiger" is the library's own."""
    for name in names:
        model = Tiger() if name == "Tiger" else icvar.read_pomdp(data / "pomdp-files" / name)
        yield Path(name).stem, model
