"""The authors' package, POMDPPlanners, as something to take turns with."""

import subprocess
from pathlib import Path

import click


class Peer:
    """POMDPPlanners, under a Python of its own. It ends when this process does."""

    def __init__(self, python):
        command = [python, Path(__file__).with_name("peer_server.py")]
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )

    def seconds(self, workload):
        print(workload, file=self._process.stdin, flush=True)
        return float(self._process.stdout.readline())


peer_option = click.option(
    "--peer",
    metavar="PYTHON",
    callback=lambda context, option, python: python and Peer(python),
    help="The Python of an environment with pomdpplanners==0.6.0.",
)
