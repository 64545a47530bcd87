"""The one way in: `python -m benchmarks COMMAND`."""

import importlib

import click

MODULES = {
    "device.driver": "device",
    "speed.compare": "compare",
    "speed.first": "first-answer",
    "speed.growth": "tree-sizes cores search-sizes exact-beliefs",
    "speed.batches": "batch-sizes sweep-rows batched-searches",
    "speed.objective_times": "objective-times",
    "speed.workers": "workers",
    "speed.gpu": "gpu",
    "accuracy.fast_options": "fast-options",
    "accuracy.search_error": "search-error",
    "accuracy.leaf_values": "leaf-values",
    "accuracy.screening": "screening",
    "accuracy.brackets": "brackets",
    "accuracy.coverage": "coverage",
    "decisions.scoreboard": "scoreboard",
    "decisions.systems": "systems",
    "decisions.trees": "trees",
    "decisions.control": "control",
    "decisions.scenario": "scenario",
    "decisions.objectives": "objectives",
}
COMMANDS = {name: module for module, names in MODULES.items() for name in names.split()}


class Commands(click.Group):
    """Only the chosen one is imported, since most start JAX, which takes a GPU's memory."""

    def list_commands(self, ctx):
        return list(COMMANDS)

    def get_command(self, ctx, name):
        if name not in COMMANDS:
            return None
        module = importlib.import_module(f"benchmarks.{COMMANDS[name]}")
        return getattr(module, name.replace("-", "_"))


main = Commands(help="Print a table of the docs, in Markdown. Run it from a clone.")

if __name__ == "__main__":
    main(prog_name="python -m benchmarks")
