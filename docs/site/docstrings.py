"""Tell Griffe, which reads the source for the reference, about two habits of the library."""

import inspect
import re

import griffe


class Habits(griffe.Extension):
    def on_instance(self, *, obj, **_):
        """Arguments share a line, as in `alpha, risk:`. After a plain space it expects a type."""
        if obj.docstring:
            obj.docstring.value = re.sub(
                r"(?m)^ +\w+(, \w+)+:", lambda x: x[0].replace(", ", ",\xa0"), obj.docstring.value
            )

    def on_class_members(self, *, cls, **_):
        """A subclass of `Frozen` is a dataclass, with no decorator to say so."""
        kind = griffe.dynamic_import(cls.path)
        if "__init__" in cls.members or not hasattr(kind, "__leaf_names__"):
            return
        parameters = [
            griffe.Parameter(
                p.name,
                kind=griffe.ParameterKind[p.kind.name.lower()],
                default=None if p.default is p.empty else repr(p.default),
            )
            for p in inspect.signature(kind).parameters.values()
            if not p.name.startswith("_")
        ]
        made = griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
        cls.set_member("__init__", made)
