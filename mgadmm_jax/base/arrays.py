"""Whatever holds a user's numbers as an array, and what can be asked of one unread."""

from types import ModuleType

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
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def x64_is_on() -> bool:
    """The caller's own setting, whether global or from an enclosing scope."""
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def is_traced(tree: Tree) -> bool:
    """Whether any leaf is a tracer, whose value cannot be seen."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_sparse(value: Data) -> bool:
    """Whether `value` is a SciPy or JAX sparse matrix."""
    return scipy.sparse.issparse(value) or isinstance(value, jax_sparse.JAXSparse)


def as_array(name: str, value: Data) -> Data:
    """`value` as a real NumPy array, or as a JAX array if it is traced or lives elsewhere."""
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
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex; only real data is supported")
    return array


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
    shape = value.shape if hasattr(value, "shape") else as_array("an argument", value).shape
    return tuple(shape[:1] if len(shape) == 2 and shape[1] == 1 else shape)


def _to_numpy(name: str, value: Data) -> np.ndarray:
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them or pass a mask separately")
    try:
        array = np.asarray(value)
        if array.dtype == object and value is not None:
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers: {error}") from None
    if array.dtype.kind in "OUSMm":
        raise TypeError(f"{name} must be an array of numbers, not {type(value).__name__}")
    return array
