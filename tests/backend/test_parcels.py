"""A user's classes in another process."""

import dataclasses

import jax
import pytest

from icvar_jax.backend.remote import parcels
from tests.support import run_python

READ = """
import pathlib, jax
from icvar_jax.backend.remote import parcels
tree, _ = parcels.unpacked(pathlib.Path({path!r}).read_bytes())
doubled = jax.tree.map(lambda x: 2 * x, tree)
print(jax.tree.leaves(doubled), doubled[0].size, doubled[1].name)
print(jax.tree_util.keystr(jax.tree.leaves_with_path(tree)[0][0]))
"""


@pytest.mark.smoke
def test_every_way_to_register_a_pytree_travels(tmp_path):
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Fields:
        size: int = dataclasses.field(metadata={"static": True})
        x: float

    class Functions:
        def __init__(self, name, x):
            self.name, self.x = name, x

    jax.tree_util.register_pytree_node(
        Functions, lambda f: ((f.x,), f.name), lambda name, xs: Functions(name, *xs)
    )

    @jax.tree_util.register_pytree_node_class
    class Methods:
        def __init__(self, x):
            self.x = x

        def tree_flatten(self):
            return (self.x,), None

        @classmethod
        def tree_unflatten(cls, _, xs):
            return cls(*xs)

    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Empty:
        pass

    path = tmp_path / "parcel"
    path.write_bytes(
        parcels.packed([Fields(7, 1.0), Functions("f", 2.0), Methods(3.0), Empty()])[0]
    )
    assert run_python(READ.format(path=str(path))) == "[2.0, 4.0, 6.0] 7 f\n[0].x\n"
