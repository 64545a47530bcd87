"""The `icvar` command. JAX loads only once a command runs, which keeps `--help` quick."""

import click

from icvar_jax.cli import brackets, certify, experiments, frontier, information, planning, solving
from icvar_jax.cli.runtime import Commands
from icvar_jax.core.modules import VERSION


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(VERSION)
def main() -> None:
    """Risk-averse planning in POMDPs with Iterated CVaR. All values are costs: lower is better.

    MODEL is a name from `icvar models`, a .pomdp or .pomdpx file, or your own module:Name.

    \b
    Example:
      icvar solve tiger
    """


for module in solving, certify, planning, brackets, experiments, frontier, information:
    for command in vars(module).values():
        if isinstance(command, click.Command):
            main.add_command(command)
