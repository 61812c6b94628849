"""The last few results of a costly function, found again by the content of its data."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import scipy.sparse

from .device import on_host
from .pytrees import Tree

T = TypeVar("T")

MOST_ENTRIES = 4
MOST_BYTES = 2**25  # of all data that it keeps
MOST_LEAVES = 64


class _Entry(NamedTuple):
    key: list
    size: int
    result: Any
    distant: list[jax.Array]  # which are kept, so that no other array gets their identity


class Recent:
    """Every byte on the host is compared, and other arrays cannot change. So none is stale."""

    def __init__(self) -> None:
        self._entries: list[_Entry] = []  # the latest first
        self._lock = threading.Lock()

    def __call__(self, data: Tree, kinds: tuple, make: Callable[[], T]) -> T | None:
        """`make()`, or its result for equal data and kinds. None for too much data or other things.

        The result must share no memory with NumPy's arrays in the data.
        """
        leaves, structure = jax.tree.flatten(data)
        if len(leaves) > MOST_LEAVES or None in (parts := list(map(_arrays_of, leaves))):
            return None
        arrays = [array for part in parts for array in part or ()]
        if (size := sum(array.nbytes for array in arrays)) > MOST_BYTES:
            return None
        distant = [array for array in arrays if isinstance(array, jax.Array)]
        contents = ((a.dtype, id(a) if isinstance(a, jax.Array) else a.tobytes()) for a in arrays)
        key = [kinds, structure, *map(kind_of, leaves), *contents]
        entry = next((entry for entry in self._entries if entry.key == key), None)
        entry = entry or _Entry(key, size, make(), distant)
        with self._lock:
            kept = [entry, *(own for own in self._entries if own is not entry)][:MOST_ENTRIES]
            while sum(own.size for own in kept) > MOST_BYTES:
                kept.pop()
            self._entries = kept
        return entry.result


def kind_of(leaf: Any) -> tuple:
    """All but the numbers that reading it depends on."""
    return type(leaf), *(getattr(leaf, name, None) for name in ("shape", "dtype", "weak_type"))


def real_on_host(leaf: Any) -> np.ndarray | None:
    """A leaf's numbers, if it is a plain array or number that NumPy can see."""
    if not (type(leaf) is np.ndarray or isinstance(leaf, int | float | np.generic)):
        concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
        if not (concrete and on_host(leaf)):
            return None
    array = np.asarray(leaf)
    return array if array.dtype.kind in "fiub" else None


def _arrays_of(leaf: Any) -> tuple[np.ndarray | jax.Array, ...] | None:
    if (array := real_on_host(leaf)) is not None:
        return (array,)
    if isinstance(leaf, jax.Array):
        return None if isinstance(leaf, jax.core.Tracer) else (leaf,)
    layout = leaf.format if scipy.sparse.issparse(leaf) else None
    if layout in ("csr", "csc"):
        return leaf.data, leaf.indices, leaf.indptr
    return (leaf.data, *leaf.coords) if layout == "coo" else None
