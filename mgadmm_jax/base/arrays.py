"""Whatever holds a user's numbers as an array, and what can be asked of one unread."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse as jax_sparse

from .device import on_host
from .pytrees import Data, Shape, Tree

LARGEST_DENSE_COPY = 2**28


def namespace(*arrays: Data) -> ModuleType:
    """NumPy if all arrays are NumPy's, which keeps checks free of compilation; else jax.numpy."""
    return jnp if any(isinstance(a, jax.Array) for a in arrays) else np


def x64_is_on() -> bool:
    """The caller's own setting, whether global or from an enclosing scope."""
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def is_traced(tree: Tree) -> bool:
    """Whether any leaf is a tracer, whose value cannot be seen."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def new_view(leaf: Data) -> Data:
    """A NumPy array as another object, for JAX to take.

    Once a function with x64 off has captured an array, JAX takes that very object as float32 for as
    long as the function lives.
    """
    return leaf.view() if isinstance(leaf, np.ndarray) else leaf


def is_sparse(value: Data) -> bool:
    """Whether `value` is a SciPy or JAX sparse matrix."""
    return scipy.sparse.issparse(value) or isinstance(value, jax_sparse.JAXSparse)


def as_array(name: str, value: Data, real: bool = True) -> Data:
    """`value` as a real NumPy array, or as a JAX array if it is traced or lives elsewhere."""
    if type(value) is np.ndarray and value.dtype.kind in "fi" and value.dtype.isnative:
        return value
    if is_sparse(value):
        if np.prod(value.shape, dtype=float) > LARGEST_DENSE_COPY:
            raise ValueError(
                f"{name} must be dense here, and a dense array of shape {value.shape} would take "
                f"{8e-9 * np.prod(value.shape, dtype=float):.1f} GB"
            )
        value = value.toarray() if scipy.sparse.issparse(value) else value.todense()
    if isinstance(value, jax.Array) and (is_traced(value) or not on_host(value)):
        array: Data = value
    elif isinstance(value, list | tuple) and is_traced(value):
        array = jnp.asarray(value)
    else:
        array = _to_numpy(name, value)
    if real and jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex; only real data is supported")
    return array


def with_gaps(name: str, value: Data) -> tuple[Data, np.ndarray | None]:
    """`value` with NaN where it marks a gap by a mask, None or pandas' NA, and those places."""
    refuse_categories(name, value)
    if _is_masked(value):
        masked = np.ma.asarray(value)
        data, gaps = _to_numpy(name, np.ma.getdata(masked)), np.ma.getmaskarray(masked)
        return np.where(gaps, np.nan, data), gaps
    if is_sparse(value) or isinstance(value, jax.Array) or is_traced(value):
        return value, None
    try:
        entries = np.asarray(value)
    except ValueError:
        return value, None  # It is ragged, which reading it will report.
    if entries.dtype != object or not entries.ndim:
        return value, None
    gaps = np.vectorize(_is_gap, [bool])(entries)
    return np.where(gaps, np.nan, entries), gaps if gaps.any() else None


def _is_gap(entry: Data) -> bool:
    return entry is None or entry is np.ma.masked or type(entry).__name__ == "NAType"


def _is_masked(value: Data) -> bool:
    """NumPy drops the masks of the rows of a list without a word."""
    rows = value if isinstance(value, list | tuple) else [value]
    return any(isinstance(row, np.ma.MaskedArray) and np.ma.is_masked(row) for row in rows)


def refuse_categories(name: str, value: Data) -> None:
    """NumPy would take a frame's categorical codes for numbers."""
    for column, dtype in value.dtypes.items() if hasattr(value, "iterrows") else ():
        if dtype.name in ("category", "str", "string"):
            raise TypeError(
                f"column {column!r} of {name} is categorical. Encode it with scikit-learn's "
                "OneHotEncoder, or cast it to float if its values are numbers"
            )


def refuse_gaps(name: str, value: Data) -> None:
    """For data that another library will read."""
    if with_gaps(name, value)[1] is not None:
        raise ValueError(f"{name} has masked or missing entries; fill them")


def fit(name: str, array: Data, shape: Shape, broadcast: bool = False) -> Data:
    """`array`, if it has this shape or is a column that stands for such a vector."""
    if len(shape) == 1 and array.shape in ((shape[0], 1), (1, shape[0])):
        return array.reshape(shape)
    sizes = zip(reversed(array.shape), reversed(shape), strict=False)
    spreads = array.ndim <= len(shape) and all(given in (1, wanted) for given, wanted in sizes)
    if array.shape == shape or (broadcast and spreads):
        return array
    wanted = f"shape {shape}" if shape else "a scalar"
    raise ValueError(f"{name} has shape {array.shape}, but {wanted} is needed")


def data_shape(value: Data) -> Shape:
    """The shape of array data that is not read yet. A column counts as a vector."""
    shape = value.shape if hasattr(value, "shape") else as_array("an argument", value, False).shape
    return tuple(shape[:1] if len(shape) == 2 and shape[1] == 1 else shape)


def as_pairs(z: Data) -> Data:
    """The array with its real and imaginary parts along a new last axis."""
    return namespace(z).stack([z.real, z.imag], axis=-1)


def from_pairs(pairs: Data) -> Data:
    return jax.lax.complex(pairs[..., 0], pairs[..., 1])


def holds_complex(tree: Tree) -> bool:
    """Whether any leaf is complex, read or not."""
    return any(
        isinstance(leaf, complex) or getattr(getattr(leaf, "dtype", None), "kind", "") == "c"
        for leaf in jax.tree.leaves(tree)
    )


def is_array_list(node: Tree) -> bool:
    """Whether this is a list that spells one array. Any other list is a node of a pytree."""
    if not isinstance(node, list):
        return False
    if any(isinstance(part, Mapping | tuple) for part in node):
        return False
    if not all(is_array_list(part) for part in node if isinstance(part, list)):
        return False
    return len({np.shape(part) if not isinstance(part, list) else len(part) for part in node}) < 2


def _to_numpy(name: str, value: Data) -> np.ndarray:
    refuse_categories(name, value)
    if _is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them or pass a mask separately")
    try:
        array = np.asarray(value)
        if array.dtype == object and value is not None:
            if any(map(_is_gap, array.flat)):
                raise ValueError("it has missing entries, None or NA")
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers: {error}") from None
    if array.dtype.kind in "OUSMm":
        raise TypeError(f"{name} must be an array of numbers, not {type(value).__name__}")
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder())


def cast(tree: Tree, dtype: Any) -> Tree:
    """The pytree with each floating or complex array in this precision."""

    def own(leaf: Data) -> Data:
        kind = np.promote_types(dtype, np.complex64) if leaf.dtype.kind == "c" else dtype
        if leaf.dtype.kind not in "fc" or (type(leaf) is np.ndarray and leaf.dtype == kind):
            return leaf
        return leaf.astype(kind) if isinstance(leaf, jax.Array) else np.asarray(leaf, kind)

    return jax.tree.map(own, tree)
