"""Several sums in one pass. Alone, each would be a kernel to compile and a pass over its data."""

import collections
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from .device import host_or_else
from .pytrees import Array, Tree, total

# A CPU adds such sums up in order, which in float32 loses the digits of a longer one.
LONGEST_IN_FLOAT32 = 2**16
# More would not fit into a kernel's shared memory. XLA then groups them itself.
MOST_AT_ONCE_ON_A_GPU = 4


def sums(*terms: Tree) -> list[Array]:
    """The sum of all entries of each pytree. It has no cheap derivative."""
    leaves, structure = jax.tree.flatten(terms)
    alike = collections.defaultdict(list)
    for index, leaf in enumerate(leaves):
        alike[jnp.shape(leaf)].append(index)
    for indices in alike.values():
        for index, value in zip(indices, _together([leaves[i] for i in indices]), strict=True):
            leaves[index] = value
    return [total(jax.tree.leaves(term)) for term in jax.tree.unflatten(structure, leaves)]


def squares(a: Tree, weights: Tree = None) -> Tree:
    """The terms of a squared norm, optionally in a diagonal metric."""
    if weights is None:
        return jax.tree.map(lambda x: x * x, a)
    return jax.tree.map(lambda x, w: x * x * w, a, weights)


def products(a: Tree, b: Tree) -> Tree:
    """The terms of an inner product."""
    return jax.tree.map(operator.mul, a, b)


def norms(*trees: Tree) -> list[Array]:
    """The Euclidean norm of each pytree."""
    return [jnp.sqrt(value) for value in sums(*map(squares, trees))]


def _together(arrays: list[Array]) -> Sequence[Array]:
    first = arrays[0]
    if jnp.ndim(first) == 0:
        return arrays
    if len(arrays) == 1 and first.size > LONGEST_IN_FLOAT32:
        return [jnp.sum(first)]
    if first.size > LONGEST_IN_FLOAT32 and first.dtype == np.float32 and first.ndim == 1:
        return [jnp.sum(array) for array in arrays]
    if first.size > LONGEST_IN_FLOAT32 and first.ndim > 1:  # Row by row, threads share the work.
        return _together(list(_reduce(arrays, range(1, first.ndim))))
    return _reduce(arrays, range(first.ndim))


def _reduce(arrays: list[Array], axes: Sequence[int]) -> Sequence[Array]:
    def at_once() -> Sequence[Array]:
        zeros = [np.zeros((), array.dtype) for array in arrays]
        return jax.lax.reduce(arrays, zeros, lambda a, b: list(map(jax.lax.add, a, b)), axes)

    if len(arrays) <= MOST_AT_ONCE_ON_A_GPU:
        return at_once()
    return host_or_else(at_once, lambda: [jax.lax.reduce_sum(a, tuple(axes)) for a in arrays])
