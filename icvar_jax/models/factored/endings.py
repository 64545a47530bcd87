"""The states in which a file says that an episode ends, by DESPOT's `<TerminalState>`."""

import functools
import operator
from typing import NamedTuple

from icvar_jax.core.checks import check_choice
from icvar_jax.core.types import HostOrDevice
from icvar_jax.io.xml import Element
from icvar_jax.models.factored.network import Assignment, Network

_MAX_ENDINGS = 1000  # Each is a term of `is_terminal`.


class Ending(NamedTuple):
    names: tuple[str, ...]  # of some variables, before a step
    values: tuple[int, ...]


Endings = tuple[Ending, ...]


def is_ending(endings: Endings, state: Assignment) -> HostOrDevice:
    def matches(ending: Ending) -> HostOrDevice:
        each = (state[name] == x for name, x in zip(*ending, strict=True))
        return functools.reduce(operator.and_, each)

    return functools.reduce(operator.or_, map(matches, endings))


def dead_ends(network: Network) -> Endings:
    end = network.dead_end()
    return (Ending((end[0].name,), (end[1],)),) if end else ()


def read_endings(root: Element, network: Network) -> Endings:
    section = root.optional("TerminalState")
    switch = root.optional("HasTerminal")
    if switch is not None:
        with switch.blame():
            check_choice("value", switch.text.lower(), ("true", "false"))
    if section is None or (switch is not None and switch.text.lower() == "false"):
        return ()
    section.check_children("Table")
    endings = tuple(x for table in section.children for x in _listed(table, network))
    if len(endings) > _MAX_ENDINGS:
        raise section.error(f"It has over {_MAX_ENDINGS:,} instances, which is the limit.")
    return endings


def _listed(table: Element, network: Network) -> list[Ending]:
    table.check_children("Vars", "Instance")
    known = {new.name: old for old, new in zip(network.before, network.after, strict=True)}
    with (element := table.one("Vars")).blame():
        for name in (names := element.text.split() or [""]):
            check_choice("vnameCurr", name, known)
    variables = [known[name] for name in names]
    endings = []
    for instance in table.all("Instance"):
        if len(words := instance.words()) != len(variables):
            raise instance.error(f"It needs one value for each of {', '.join(names)}.")
        with instance.blame():
            for word, name, variable in zip(words, names, variables, strict=True):
                check_choice(f"value of {name}", word, variable.values)
        values = (x.values.index(word) for word, x in zip(words, variables, strict=True))
        endings.append(Ending(tuple(x.name for x in variables), tuple(values)))
    return endings
