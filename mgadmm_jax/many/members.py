"""Reading the data that tells many problems apart."""

import jax

from ..base.arrays import as_array
from ..base.pytrees import Tree


def read_members(name: str, data: Tree) -> tuple[Tree, int]:
    """The arrays, and the length of their common first axis."""
    data = jax.tree.map(lambda a: as_array(name, a), data, is_leaf=lambda a: isinstance(a, list))
    lengths = {leaf.shape[0] if leaf.ndim else 0 for leaf in jax.tree.leaves(data)}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(f"{name} needs arrays with one common, non-empty first axis: {lengths}")
    return data, lengths.pop()
