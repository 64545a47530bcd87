"""A reader for SARSOP's POMDPX format."""

import graphlib
from collections.abc import Iterable

import numpy as np
import scipy.sparse

from icvar_jax.core.checks import check_choice
from icvar_jax.io.xml import Element
from icvar_jax.models.factored.entries import read_factor
from icvar_jax.models.factored.network import Factor, Network, Variable, Variables, size_of
from icvar_jax.models.tabular.tokens import discount_of

_SECTIONS = "InitialStateBelief", "StateTransitionFunction", "ObsFunction", "RewardFunction"
_DESPOTS = "Horizon", "HasTerminal", "TerminalState"  # The first is a setting of that solver.
_PREFIXES = {"StateVar": "s", "ActionVar": "a", "ObsVar": "o"}  # of values that are only counted
_FLAGS = {"true": True, "1": True, "false": False, "0": False}
_MAX_VARIABLES, _MAX_VALUES, _MAX_ACTIONS = 1000, 1_000_000, 10_000


def read_pomdpx(root: Element) -> tuple[Network, float]:
    """The network and the discount."""
    if root.tag != "pomdpx":
        raise root.error(
            "This is XML, but a POMDPX file starts with <pomdpx>. Choose another file."
        )
    root.check_children("Description", "Discount", "Variable", *_SECTIONS, *_DESPOTS)
    with (element := root.one("Discount")).blame():
        discount = discount_of(element.text)
    names = _Declarations(root.one("Variable"))
    actions = names.actions
    before = names.before
    after = names.after
    sensors = names.sensors
    in_view = [x for x, is_shown in zip(before, names.in_view, strict=True) if is_shown]
    network = Network(
        actions,
        before,
        after,
        names.in_view,
        sensors,
        _distributions(root, "InitialStateBelief", before, (), optional=in_view),
        _distributions(root, "StateTransitionFunction", after, actions + before),
        _distributions(root, "ObsFunction", sensors, actions + after),
        _costs(root, names.rewards, actions + before + after + sensors),
    )
    return network, discount


class _Declarations:
    """The contents of `<Variable>`."""

    def __init__(self, element: Element) -> None:
        element.check_children(*_PREFIXES, "RewardVar")
        if len(element.children) > _MAX_VARIABLES:
            raise element.error(f"It has over {_MAX_VARIABLES:,} variables, which is the limit.")
        for tag in "StateVar", "ActionVar", "RewardVar":
            if not element.all(tag):
                raise element.error(f"It needs a <{tag}>.")
        self._names: set[str] = set()
        self._room = _MAX_VALUES
        states = element.all("StateVar")
        self.before = tuple(Variable(self._name(x, "vnamePrev"), self._values(x)) for x in states)
        self.after = tuple(
            old._replace(name=self._name(x, "vnameCurr"))
            for x, old in zip(states, self.before, strict=True)
        )
        self.in_view = tuple(map(_is_fully_observed, states))
        self.actions, self.sensors = (
            tuple(Variable(self._name(x, "vname"), self._values(x)) for x in element.all(tag))
            for tag in ("ActionVar", "ObsVar")
        )
        self.rewards = [self._name(x, "vname") for x in element.all("RewardVar")]
        if (count := size_of(self.actions)) > _MAX_ACTIONS:
            raise element.error(f"It has {count:,} actions, over the limit of {_MAX_ACTIONS:,}.")

    def _name(self, element: Element, attribute: str) -> str:
        name = " ".join(words := element.attributes.get(attribute, "").split())
        # No list of words holds a reward's name.
        if not words or name == "null" or (len(words) > 1 and element.tag != "RewardVar"):
            raise element.error(f'It needs a name of one word, as in {attribute}="x".')
        if name in self._names:
            raise element.error(f"The name {name!r} is taken. Give each variable its own.")
        self._names.add(name)
        return name

    def _values(self, element: Element) -> tuple[str, ...]:
        element.check_children("ValueEnum", "NumValues")
        words = (given := element.one("ValueEnum", "NumValues")).words()
        is_counted = given.tag == "NumValues"
        if is_counted and not (given.text.isdecimal() and float(given.text) > 0):
            raise given.error(f"Expected a whole number of at least 1, got {given.text!r:.40}.")
        self._room -= (count := int(given.text[:20]) if is_counted else len(words))
        if self._room < 0:
            raise given.error(
                f"The variables have over {_MAX_VALUES:,} values, which is the limit."
            )
        if is_counted:
            return tuple(f"{_PREFIXES[element.tag]}{i}" for i in range(count))
        if not words or len(set(words) - {"*", "-"}) < len(words):
            raise given.error("It takes names that all differ, other than `*` and `-`.")
        if len(words) == 1 and words[0].isdecimal() and int(words[0][:9]) > 1:
            raise given.error(
                f"It lists one name. For a count, write <NumValues>{words[0]}</NumValues>."
            )
        return tuple(words)


def _is_fully_observed(element: Element) -> bool:
    with element.blame():
        for attribute in element.attributes:  # A misspelt one would hide the variable.
            check_choice("attribute", attribute, ("vnamePrev", "vnameCurr", "fullyObs"))
        check_choice(
            "fullyObs", flag := element.attributes.get("fullyObs", "0").strip().lower(), _FLAGS
        )
    return _FLAGS[flag]


def _tables(root: Element, section: str, tag: str) -> list[Element]:
    for element in root.all(section):
        element.check_children(tag)
        for table in element.children:
            table.check_children("Var", "Parent", "Parameter")
    return [table for element in root.all(section) for table in element.children]


def _named(element: Element, among: Variables, role: str) -> Variables:
    known = {variable.name: variable for variable in among}
    words = element.words()
    words = [] if words == ["null"] else words
    with element.blame():
        for word in words:
            check_choice(role, word, known)
    if len(set(words)) < len(words):
        raise element.error("It names a variable twice. Remove one.")
    return tuple(known[word] for word in words)


def _distributions(
    root: Element,
    section: str,
    needed: Variables,
    given: Variables,
    optional: Iterable[Variable] = (),
) -> tuple[Factor, ...]:
    """Those of the `needed` variables, each after its parents. An `optional` one may be uniform."""
    factors: dict[Variable, Factor] = {}
    for table in _tables(root, section, "CondProb"):
        children = _named(table.one("Var"), needed, f"variable of <{section}>")
        if not children or factors.keys() & children:
            raise table.one("Var").error("Name a variable that has no other <CondProb> here.")
        others = tuple(x for x in given + needed if x not in children)
        if own := {x.name for x in children} & {*table.one("Parent").words()}:
            raise table.one("Parent").error(
                f"{min(own)} is its own parent. Its parents may be among: "
                f"{', '.join(x.name for x in others[:30]) or 'null'}."
            )
        parents = _named(table.one("Parent"), others, f"parent in <{section}>")
        factors |= dict.fromkeys(children, read_factor(table.one("Parameter"), parents, children))
    where = (root.all(section) or [root])[0]
    for variable in needed:
        if variable not in factors and variable not in optional:
            raise where.error(f"{variable.name} needs a <CondProb> in <{section}>.")
        factors[variable] = factors.get(variable) or _uniform(variable)
    sources = {factors[x]: [factors[y] for y in factors[x].parents if y in factors] for x in needed}
    try:
        return tuple(graphlib.TopologicalSorter(sources).static_order())
    except graphlib.CycleError as error:
        names = " -> ".join(factor.children[0].name for factor in error.args[1])
        raise where.error(f"The parents go round in a circle: {names}. Remove one.") from None


def _uniform(variable: Variable) -> Factor:
    row = scipy.sparse.csr_array(np.full((1, len(variable.values)), 1 / len(variable.values)))
    return Factor.of((), (variable,), np.array(0), row)


def _costs(root: Element, rewards: list[str], given: Variables) -> tuple[Factor, ...]:
    factors = []
    for table in _tables(root, "RewardFunction", "Func"):
        with (name := table.one("Var")).blame():
            check_choice("reward variable", " ".join(name.text.split()), rewards)
        parents = _named(table.one("Parent"), given, "parent of a reward")
        factors.append(read_factor(table.one("Parameter"), parents, ()))
    if not factors:
        raise root.error("It needs a <RewardFunction> with a <Func>.")
    return tuple(factors)
