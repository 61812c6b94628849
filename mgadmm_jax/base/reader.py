"""The one place where users' data becomes checked arrays of one precision."""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from jax.experimental import sparse as jax_sparse

from .batching import is_staged
from .pytrees import Data, Shape, Tree, epsilon
from .tracing import Traced, trace

T = TypeVar("T")

# Solvers commonly write 1e20 for an absent bound, and files hold values just below that.
INFINITE_BOUND = 9e19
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


@dataclasses.dataclass(frozen=True)
class Pending:
    """A callable that waits to be traced until the precision is known."""

    function: Callable[..., Any]
    # One entry an argument: a shape, or a list of shapes for a tuple of blocks.
    shapes: tuple[Shape | list[Shape], ...]

    @classmethod
    def scalar(cls, name: str, function: Callable[..., Any], shape: Any) -> "Pending":
        """A function of one argument that must return one number."""

        def checked(x: Tree) -> Data:
            try:
                value = jnp.asarray(function(x), jax.tree.leaves(x)[0].dtype)
            except (TypeError, ValueError) as error:
                raise TypeError(
                    f"{name} cannot be traced by JAX on a variable of shape {shape}: {error}"
                ) from error
            if value.size != 1:
                raise ValueError(f"{name} must return a scalar, but returns shape {value.shape}")
            return value.reshape(())

        return cls(checked, (shape,))

    def traced(self, dtype: np.dtype) -> tuple[Traced, list[Data]]:
        def example(shape: Any) -> Tree:
            if isinstance(shape, list):
                return tuple(map(example, shape))
            return jax.ShapeDtypeStruct(shape, dtype)

        return trace(self.function, *map(example, self.shapes))


class Reader:
    """Reads the arguments of one solve.

    A fault in visible data raises at once. A fault in traced data clears `valid`, which the driver
    turns into the status INVALID_INPUT.
    """

    def __init__(self) -> None:
        self._widths: set[int] = set()
        self._conditions: list[Data] = []

    @property
    def valid(self) -> Data:
        """Whether every condition on traced data holds."""
        return jnp.all(jnp.array(self._conditions)) if self._conditions else np.True_

    def scope(self, problem: Tree) -> Any:
        """Where to read: with x64 on, so that no check truncates, unless JAX is tracing."""
        plain = not (is_traced(problem) or is_staged())
        return jax.enable_x64(plain or x64_is_on())

    def require(self, holds: Data, message: str) -> None:
        """Demand a condition of every entry. `{index}` in the message names the first offender."""
        everywhere = namespace(holds).all(holds)
        if is_traced(everywhere):
            self._conditions.append(everywhere)
        elif not everywhere:
            index = np.argwhere(~np.atleast_1d(holds))[0].tolist()
            raise ValueError(message.replace("{index}", ", ".join(map(str, index))))

    def numbers(self, name: str, value: Data) -> Data:
        """A real floating array, which may hold NaN. It counts towards the precision."""
        array = as_array(name, value)
        if not jnp.issubdtype(array.dtype, jnp.floating):
            return array.astype(np.float64 if isinstance(array, np.ndarray) else float)
        if not isinstance(value, float) and not getattr(value, "weak_type", False):
            self._widths.add(array.dtype.itemsize)
        return array if array.dtype.itemsize in (4, 8) else array.astype(np.float32)

    def array(self, name: str, value: Data) -> Data:
        """An array of finite numbers."""
        array = self.numbers(name, value)
        where = " at index {index}" if array.ndim else ""
        self.require(namespace(array).isfinite(array), f"{name} holds NaN or inf{where}")
        return array

    def setting(self, name: str, value: Data) -> Data:
        """A finite scalar option, which has no say in the precision."""
        number = 1.0 * fit(name, as_array(name, value), ())
        self.require(namespace(number).isfinite(number), f"{name} must be finite")
        return number

    def vector(self, name: str, value: Data, may_be_empty: bool = False) -> Data:
        """Finite numbers in one row or column, whose length sets a size of the problem."""
        array = self.array(name, value)
        if array.ndim > 2 or (array.ndim == 2 and 1 not in array.shape):
            raise ValueError(f"{name} must be a vector, but has shape {array.shape}")
        if array.size == 0 and not may_be_empty:
            raise ValueError(f"{name} is empty")
        return array.reshape(-1)

    def shaped(self, name: str, value: Data, shape: Shape) -> Data:
        """Finite numbers of exactly this shape. A column may stand for a vector."""
        return fit(name, self.array(name, value), shape)

    def spread(self, name: str, value: Data, shape: Shape) -> Data:
        """Finite numbers that broadcast to this shape."""
        return fit(name, self.array(name, value), shape, broadcast=True)

    def weight(self, name: str, value: Data, shape: Shape = ()) -> Data:
        """Non-negative finite numbers that broadcast to this shape."""
        array = self.spread(name, value, shape)
        self.require(array >= 0, f"{name} must not be negative")
        return array

    def bounds(self, names: tuple[str, str], lower: Data, upper: Data, shape: Shape) -> Tree:
        """Lower and upper bounds. None, and magnitudes of about 1e20 and more, mean no bound."""
        pair = []
        for name, value, absent in zip(names, (lower, upper), (-np.inf, np.inf), strict=True):
            bound = self.numbers(name, absent if value is None else value)
            bound = fit(name, bound, shape, broadcast=True)
            xp = namespace(bound)
            self.require(~xp.isnan(bound), f"{name} holds NaN at index {{index}}")
            bound = xp.where(abs(bound) > INFINITE_BOUND, xp.copysign(np.inf, bound), bound)
            self.require(bound != -absent, f"{name} is {-absent} in row {{index}}")
            pair.append(bound)
        self.require(pair[0] <= pair[1], f"{names[0]} exceeds {names[1]} in row {{index}}")
        return tuple(pair)

    def symmetric(self, name: str, value: Data, size: int | None = None) -> Data:
        """A square matrix that is symmetric up to rounding, made exactly so."""
        matrix = self.array(name, value)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
            raise ValueError(f"{name} must be a square matrix, but has shape {matrix.shape}")
        return self.symmetrised(name, fit(name, matrix, (size, size)) if size else matrix)

    def symmetrised(self, name: str, matrix: Data) -> Data:
        """The symmetric part of an already read square matrix, if the rest is rounding."""
        if isinstance(matrix, np.ndarray) and scipy.linalg.issymmetric(matrix):
            return matrix
        self.require(
            abs(matrix - matrix.T) <= asymmetry_allowed(matrix) * abs(matrix).max(),
            f"{name} is not symmetric: entry ({{index}}) differs from its mirror image",
        )
        return (matrix + matrix.T) / 2

    def mask(self, name: str, value: Data, shape: Shape, symmetric: bool = False) -> Data:
        """A boolean array of this shape."""
        array = fit(name, as_array(name, value), shape)
        self.require((array == 0) | (array == 1), f"{name} must be a boolean mask")
        if symmetric:
            self.require(array == array.T, f"{name} is not symmetric at entry ({{index}})")
        return array.astype(bool)

    def finish(self, tree: T, x64: bool) -> tuple[T, np.dtype, bool]:
        """Cast to one precision and trace the callables.

        `x64` is the caller's own setting. Returns the tree, its precision, and whether a JAX
        transformation encloses the call.
        """
        leaves = jax.tree.leaves(tree)
        captured = [
            array
            for leaf in leaves
            if isinstance(leaf, Pending)
            for array in leaf.traced(self._precision(np.float32))[1]
        ]
        for array in captured:
            self.require(
                ~namespace(array).isnan(array), "an array that a callable captures holds NaN"
            )
        self._widths.update(a.dtype.itemsize for a in captured if a.dtype.kind == "f")
        transformed = is_traced((leaves, captured, self._conditions)) or is_staged()
        dtype = np.dtype(np.float32) if transformed and not x64 else self._precision(np.float64)

        with jax.enable_x64(x64 or dtype == np.float64):
            return self.cast(tree, dtype), dtype, transformed

    def cast(self, tree: T, dtype: np.dtype) -> T:
        """Give every floating array this precision, and trace the callables in it."""

        def settle(leaf: Any) -> Any:
            if isinstance(leaf, Pending):
                return leaf.traced(dtype)[0]
            if leaf.dtype.kind != "f":
                return leaf
            return leaf.astype(dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype)

        return jax.tree.map(settle, tree)

    def _precision(self, default: type) -> np.dtype:
        if not self._widths:
            return np.dtype(default)
        return np.dtype(np.float64 if max(self._widths) >= 8 else np.float32)


def asymmetry_allowed(like: Data) -> float:
    """The asymmetry, relative to the largest entry, that counts as rounding."""
    return max(1e-7, 100 * epsilon(like))


def as_array(name: str, value: Data) -> Data:
    """`value` as a real NumPy array, or as a JAX array if it is traced or lives elsewhere."""
    if is_sparse(value):
        if np.prod(value.shape, dtype=float) > LARGEST_DENSE_COPY:
            raise ValueError(
                f"{name} must be dense here, and a dense array of shape {value.shape} would take "
                f"{8e-9 * np.prod(value.shape, dtype=float):.1f} GB"
            )
        value = value.toarray() if scipy.sparse.issparse(value) else value.todense()
    if isinstance(value, jax.Array) and (is_traced(value) or not _on_default_cpu(value)):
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


def _on_default_cpu(array: jax.Array) -> bool:
    return jax.default_backend() == "cpu" and array.devices() == {jax.local_devices()[0]}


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
