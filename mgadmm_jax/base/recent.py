"""The last few results of a costly function, found again by the content of its arguments."""

import copy
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
import scipy.sparse

from .device import on_host
from .pytrees import Tree

T = TypeVar("T")

MOST_ENTRIES = 4
MOST_BYTES = 2**25  # of all arguments that one cache keeps
MOST_LEAVES = 64


class Recent:
    """Every byte is compared, and a result is made from copies. So it can never be stale."""

    def __init__(self) -> None:
        self._entries: list[tuple[list, int, Any]] = []  # the latest first
        self._lock = threading.Lock()

    def __call__(self, make: Callable[..., T], *arguments: Tree) -> T | None:
        """`make(*arguments)`, or None if those are too large, or are not all data on the host."""
        leaves, structure = jax.tree.flatten(arguments)
        if len(leaves) > MOST_LEAVES or None in (parts := list(map(_arrays_of, leaves))):
            return None
        arrays = [array for part in parts for array in part or ()]
        if (size := sum(array.nbytes for array in arrays)) > MOST_BYTES:
            return None
        key = [structure, *map(kind_of, leaves), *((a.dtype, a.tobytes()) for a in arrays)]
        entry = next((entry for entry in self._entries if entry[0] == key), None)
        entry = entry or (key, size, make(*jax.tree.unflatten(structure, copy.deepcopy(leaves))))
        with self._lock:
            kept = [entry, *(own for own in self._entries if own is not entry)][:MOST_ENTRIES]
            while sum(own[1] for own in kept) > MOST_BYTES:
                kept.pop()
            self._entries = kept
        return entry[2]

    def clear(self) -> None:
        self._entries = []


def kind_of(leaf: Any) -> tuple:
    """All but the numbers that reading it depends on."""
    return type(leaf), *(getattr(leaf, name, None) for name in ("shape", "dtype", "weak_type"))


def real_on_host(leaf: Any) -> np.ndarray | None:
    """Its numbers, if it is a plain array or number that NumPy can see."""
    if not (type(leaf) is np.ndarray or isinstance(leaf, int | float | np.generic)):
        concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
        if not (concrete and on_host(leaf)):
            return None
    array = np.asarray(leaf)
    return array if array.dtype.kind in "fiub" else None


def _arrays_of(leaf: Any) -> tuple[np.ndarray, ...] | None:
    if (array := real_on_host(leaf)) is not None:
        return (array,)
    layout = leaf.format if scipy.sparse.issparse(leaf) else None
    if layout in ("csr", "csc"):
        return leaf.data, leaf.indices, leaf.indptr
    return (leaf.data, *leaf.coords) if layout == "coo" else None
