"""Random POMDPX files, and what they mean by plain loops over dense tables."""

import itertools
from typing import NamedTuple

import numpy as np


class Table(NamedTuple):
    parents: list[str]
    children: list[str]
    numbers: np.ndarray

    def at(self, values):
        return self.numbers[tuple(values[name] for name in self.parents + self.children)]


class RandomModel:
    def __init__(self, rng, reward_sees_readings=True):
        self.rng, self.names = rng, {}
        count = rng.integers(1, 4)
        self.before, self.after = ([f"{x}{i}" for i in range(count)] for x in "xy")
        self.actions = [f"u{i}" for i in range(rng.integers(1, 3))]
        self.sensors = [f"z{i}" for i in range(rng.integers(3))]
        self.in_view = rng.random(count) < 0.4
        self.shown = [x for x, flag in zip(self.after, self.in_view, strict=True) if flag]
        declared = [*map(self._state, self.before, self.after, self.in_view)]
        declared += [
            f'<ActionVar vname="{x}">{self._values(x, "a")}</ActionVar>' for x in self.actions
        ]
        declared += [f'<ObsVar vname="{x}">{self._values(x, "o")}</ObsVar>' for x in self.sensors]
        self.start = self._distributions(self.before, [])
        self.moves = self._distributions(self.after, self.actions + self.before)
        self.readings = self._distributions(self.sensors, self.actions + self.after)
        known = self.actions + self.before + self.after + self.sensors * reward_sees_readings
        self.rewards = [self._table(self._some(known), []) for _ in range(rng.integers(1, 3))]
        sections = [
            f"<{name}>"
            + "".join(self._written(tables[i]) for i in rng.permutation(len(tables)))
            + f"</{name}>"
            for name, tables in (
                ("InitialStateBelief", self.start),
                ("StateTransitionFunction", self.moves),
                ("ObsFunction", self.readings),
                ("RewardFunction", self.rewards),
            )
            if tables
        ]
        variables = f'<Variable>{"".join(declared)}<RewardVar vname="r"/></Variable>'
        body = rng.permutation(["<Discount>0.9</Discount>", variables, *sections])
        self.text = "<pomdpx>\n{}\n</pomdpx>".format("\n".join(body))

    def every(self, variables):
        """Each joint value as a dict, the last variable varying fastest."""
        ranges = (range(len(self.names[x])) for x in variables)
        return [dict(zip(variables, values, strict=True)) for values in itertools.product(*ranges)]

    def label(self, variables, values):
        return " ".join(self.names[x][values[x]] for x in variables) or "nothing"

    def outcomes(self):
        """The chance and the cost `[A, S, S, Z]` of a next state and the sensors' readings."""
        groups = [*map(self.every, (self.actions, self.before, self.after, self.sensors))]
        cases = [a | s | t | z for a, s, t, z in itertools.product(*groups)]
        chances = [chance(self.moves + self.readings, case) for case in cases]
        costs = [-sum(table.at(case) for table in self.rewards) for case in cases]
        return (np.reshape(x, [*map(len, groups)]) for x in (chances, costs))

    def _values(self, name, prefix):
        count = self.rng.choice([1, 2, 2, 3])
        if self.rng.random() < 0.5:
            self.names[name] = [f"{prefix}{i}" for i in range(count)]
            return f"<NumValues>{count}</NumValues>"
        self.names[name] = [f"{name}é{i}" for i in range(count)]
        return f"<ValueEnum>{' '.join(self.names[name])}</ValueEnum>"

    def _state(self, old, new, in_view):
        values = self._values(old, "s")
        self.names[new] = self.names[old]
        flag = 'fullyObs="true"' if in_view else self.rng.choice(["", 'fullyObs="false"'])
        return f'<StateVar vnamePrev="{old}" vnameCurr="{new}" {flag}>{values}</StateVar>'

    def _some(self, variables):
        return [str(x) for x in self.rng.permutation(variables)[: self.rng.integers(4)]]

    def _distributions(self, variables, known):
        tables, left = [], [str(x) for x in self.rng.permutation(variables)]
        while left:
            count = 1 + (self.rng.random() < 0.25)
            tables.append(self._table(self._some(known), left[:count]))
            known, left = known + left[:count], left[count:]
        return tables

    def _table(self, parents, children):
        rng, shape = self.rng, [len(self.names[x]) for x in parents + children]
        # Some axes do not matter, and some entries are 0, so that the short forms apply.
        varied = [n if rng.random() < 0.75 else 1 for n in shape]
        numbers = np.broadcast_to(rng.integers(3, size=varied) * rng.random(varied), shape)
        if not children:
            return Table(parents, children, numbers * rng.choice([-10, 10]))
        axes = tuple(range(len(parents), len(shape)))
        numbers = np.where(numbers.sum(axes, keepdims=True) == 0, 1, numbers)
        if len(children) == 1 and shape[-2:] == shape[-1:] * 2 and rng.random() < 0.5:
            numbers = np.broadcast_to(np.eye(shape[-1]), shape)
        return Table(parents, children, numbers / numbers.sum(axes, keepdims=True))

    def _written(self, table):
        """Random entries with wrong numbers, and then others until every number is right."""
        rng, truth = self.rng, table.numbers
        held, entries = np.zeros(truth.shape), []
        junk = rng.integers(3)
        while len(entries) < junk or (held != truth).any():
            source = rng.random(truth.shape) if len(entries) < junk else truth
            wrong = np.argwhere(held != source)
            place = wrong[rng.integers(len(wrong))]
            index = tuple(slice(None) if rng.random() < 0.6 else i for i in place)
            held[index] = source[index]
            entries.append(self._entry(table, index, np.asarray(source[index])))
        tag, kind = "CondProb" if table.children else "Func", rng.choice(["", ' type="TBL"'])
        head = f"<Var>{' '.join(table.children) or 'r'}</Var>"
        head += f"<Parent>{' '.join(table.parents) or 'null'}</Parent>"
        return f"<{tag}>{head}<Parameter{kind}>\n{''.join(entries)}</Parameter></{tag}>\n"

    def _entry(self, table, index, numbers):
        words, axis = [], 0
        for name, i in zip(table.parents + table.children, index, strict=True):
            if not isinstance(i, slice):
                words.append(self.names[name][i] if self.rng.random() < 0.8 else str(i))
            elif not np.ptp(numbers, axis).any() and self.rng.random() < 0.8:
                words.append("*")
                numbers = numbers.take(0, axis)
            else:
                words.append("-")
                axis += 1
        text = " ".join(map(repr, np.ravel(numbers).tolist()))
        if table.children:
            width = np.prod(table.numbers.shape[len(table.parents) :])
            if (numbers == 1 / width).all():
                text = "uniform"
            elif (
                len(table.children) == 1
                and words[-1] == "-"
                and np.array_equal(numbers, np.eye(width))
            ):
                text = "identity"
        tag = "ProbTable" if table.children else "ValueTable"
        return f"<Entry><Instance>{' '.join(words)}</Instance><{tag}>{text}</{tag}></Entry>\n"


def chance(tables, values):
    return np.prod([table.at(values) for table in tables])
