"""The names that a model's events may have, since each becomes a figure beside others."""

from collections.abc import Iterable

from icvar_jax.models.dynamics import example_events
from icvar_jax.models.model import Model

# Those that a summary may have, whatever the events.
FIGURES = ("mean", "cvar", "expected_return", "steps", "depletions", "out_of_steps")
SUMS = ("_per_episode", "_discounted")  # that follow an event's name
_ENDS = ("_low", "_high")


def check_event_names(model: Model, beside: Iterable[str] = (), as_columns: bool = False) -> None:
    """Refuse an event that would take the place of a figure, or of one of the names `beside` it.

    In a row, the ends of each figure's interval are columns too.
    """
    ends = ("", *_ENDS * as_columns)
    taken = {name + end for name in FIGURES for end in ends} | {*beside}
    names = list(example_events(model))
    if odd := [name for name in names if not isinstance(name, str)]:
        raise ValueError(f"An event's name must be a string, got {odd[0]!r}.")
    for name in sorted(names, key=len):
        own = {name + total + end for total in ("", *SUMS) for end in ends}
        if clash := sorted(own & taken):
            raise ValueError(
                f"The event {name!r} would overwrite the figure {clash[0]!r}. Rename the event."
            )
        taken |= own
