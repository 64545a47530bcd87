"""The one way in: `python -m benchmarks COMMAND`."""

import click

from benchmarks.accuracy import coverage, fast_options, leaf_values, search_error
from benchmarks.decisions import control, objectives, scenario, scoreboard, trees
from benchmarks.speed import batches, compare, first, gpu, growth, objective_times, workers

main = click.Group(
    help="Print a table of the docs, in Markdown. Run it from a clone, with the `dev` extra.",
    commands=[
        compare.compare,
        first.first_answer,
        growth.tree_sizes,
        growth.cores,
        growth.search_sizes,
        growth.exact_beliefs,
        batches.batch_sizes,
        batches.sweep_rows,
        batches.batched_searches,
        objective_times.objective_times,
        workers.workers,
        gpu.gpu,
        fast_options.fast_options,
        search_error.search_error,
        leaf_values.leaf_values,
        coverage.coverage,
        scoreboard.scoreboard,
        trees.trees,
        control.control,
        scenario.scenario,
        objectives.objectives,
    ],
)

if __name__ == "__main__":
    main(prog_name="python -m benchmarks")
