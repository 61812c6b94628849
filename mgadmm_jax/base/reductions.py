"""Several reductions in one pass. Alone, each is three kernels to compile and a pass over its data.

None has a cheap derivative.
"""

import collections
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .device import host_or_else, tracing_for_numpy
from .pytrees import Array, Tree, largest, total

# A CPU adds such sums up in order, which in float32 loses the digits of a longer one.
LONGEST_IN_FLOAT32 = 2**16
# More would not fit into a kernel's shared memory. XLA then groups them itself.
MOST_AT_ONCE_ON_A_GPU = 4
# Arrays of up to this many entries are padded to one length, and share a pass.
PADDED_UP_TO = 128


def sums(*terms: Tree) -> list[Array]:
    """The sum of all entries of each pytree."""
    return [total(jax.tree.leaves(term)) for term in _reduced(terms, jax.lax.add, _sum)]


def _sum(array: Array, axes: tuple[int, ...] | None = None) -> Array:
    """`jnp.sum` takes three times as long to trace."""
    return jax.lax.reduce_sum(array, tuple(range(array.ndim)) if axes is None else axes)


def maxima(*terms: Tree) -> list[Array]:
    """The largest entry of each pytree, or zero if that is larger. NaN wins."""
    found = _reduced(terms, jax.lax.max, functools.partial(jnp.max, initial=0))
    return [largest(*jax.tree.leaves(term)) for term in found]


def everywhere(*conditions: Array) -> Array:
    """Whether all entries of all arrays are true."""
    return maxima([(~jnp.asarray(holds)).astype(np.float32) for holds in conditions])[0] == 0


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


def _reduced(terms: Tree, combine: Callable[..., Array], alone: Callable[..., Array]) -> Tree:
    if tracing_for_numpy.value:  # which has no kernels to save
        return jax.tree.map(lambda leaf: alone(leaf) if jnp.ndim(leaf) else leaf, terms)
    leaves, structure = jax.tree.flatten(terms)
    alike: dict[Any, list[int]] = collections.defaultdict(list)
    for index, leaf in enumerate(leaves):
        if jnp.ndim(leaf):
            alike[leaf.shape if leaf.size > PADDED_UP_TO else None].append(index)
    for shape, indices in alike.items():
        arrays = [leaves[index] for index in indices]
        found = _together(arrays if shape else _padded(arrays), combine, alone)
        for index, value in zip(indices, found, strict=True):
            leaves[index] = value
    return jax.tree.unflatten(structure, leaves)


def _padded(arrays: list[Array]) -> list[Array]:
    length = max(array.size for array in arrays)
    return [
        a.ravel()
        if a.size == length
        else jax.lax.pad(a.ravel(), a.dtype.type(0), [(0, length - a.size, 0)])
        for a in arrays
    ]


def _together(
    arrays: list[Array], combine: Callable[..., Array], alone: Callable[..., Array]
) -> Sequence[Array]:
    first = arrays[0]
    long, axes = first.size > LONGEST_IN_FLOAT32, tuple(range(first.ndim))
    if long and (len(arrays) == 1 or (first.dtype == np.float32 and first.ndim == 1)):
        return [alone(array) for array in arrays]
    if long and first.ndim > 1:  # Row by row, threads share the work.
        return _together(list(_reduce(arrays, axes[1:], combine, alone)), combine, alone)
    return _reduce(arrays, axes, combine, alone)


def _reduce(
    arrays: list[Array],
    axes: tuple[int, ...],
    combine: Callable[..., Array],
    alone: Callable[..., Array],
) -> Sequence[Array]:
    def at_once(arrays: list[Array]) -> Sequence[Array]:
        zeros = [np.zeros((), array.dtype) for array in arrays]
        return jax.lax.reduce(arrays, zeros, lambda a, b: list(map(combine, a, b)), axes)

    if 1 < len(arrays) <= MOST_AT_ONCE_ON_A_GPU:
        return at_once(arrays)
    # A CPU would make a tree of three kernels of a lone reduction, so that gets a companion.
    beside = arrays if len(arrays) > 1 else [arrays[0], -arrays[0]]
    return host_or_else(
        lambda: list(jax.lax.optimization_barrier(at_once(beside))[: len(arrays)]),
        lambda: [alone(array, axes) for array in arrays],
    )
