"""The one place where users' data becomes checked arrays of one precision."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse

from .arrays import as_array, cast, fit, is_traced, namespace, x64_is_on
from .batching import is_staged
from .device import Profile, profile_of
from .meshes import NO_AXES, varied, varying_axes
from .pytrees import Data, Shape, Tree, epsilon
from .reductions import everywhere
from .remembered import remembered
from .tracing import Pending

T = TypeVar("T")

# Solvers commonly write 1e20 for an absent bound, and files hold values just below that.
INFINITE_BOUND = 9e19
LARGE = 10_000


def _all_of(conditions: list[Data]) -> Data:
    """Whether all hold: in few kernels, unless a mesh rules out a joint reduction."""
    if any(jax.typeof(holds).sharding.mesh.size > 1 for holds in conditions):
        return jnp.all(jnp.array([jnp.all(holds) for holds in conditions]))
    return everywhere(*conditions)


def _is_large_and_finite(name: str, array: Data) -> bool:
    """Whether one quick pass shows that. Huge entries make it say no. A path asks once."""
    if not (isinstance(array, np.ndarray) and array.size > LARGE and array.flags.forc):
        return False
    flat = array.ravel(order="K")
    return remembered(name, array, lambda: bool(np.isfinite(np.vdot(flat, flat))))


class Reader:
    """Reads the arguments of one solve.

    A fault in visible data raises at once. A fault in traced data clears `valid`, which the driver
    turns into the status INVALID_INPUT.
    """

    def __init__(self, profile: Profile | None = None, transformed: bool | None = None) -> None:
        """`transformed` is False for the staged reading of a plain call."""
        self.profile = profile or profile_of(())
        self.axes = NO_AXES  # of a `shard_map`, along which each device has a problem of its own
        self.has_working_sets = False  # whether this call can solve a regression on them
        self._transformed = transformed
        self._widths: set[int] = set()
        self._conditions: list[Data] = []

    @property
    def valid(self) -> Data:
        """Whether every condition on traced data holds. It varies along just `axes`."""
        valid = _all_of(self._conditions) if self._conditions else np.True_
        if shared := tuple(sorted(varying_axes(valid) - self.axes)):
            valid = jax.lax.psum(~valid, shared) == 0
        return varied(valid, self.axes)

    def scope(self, problem: Tree) -> Any:
        """Where to read: with x64 on, so that no check truncates, unless JAX is tracing."""
        return jax.enable_x64(not self.is_transformed(problem) or x64_is_on())

    def is_transformed(self, data: Tree) -> bool:
        return (
            (is_traced(data) or self._is_staged) if self._transformed is None else self._transformed
        )

    @functools.cached_property
    def _is_staged(self) -> bool:
        return is_staged()

    def require(self, holds: Data, message: str) -> None:
        """Demand a condition of every entry. `{index}` in the message names the first offender."""
        in_jax = isinstance(holds, jax.Array)
        if in_jax and (is_traced(holds) or is_staged()):
            self._conditions.append(holds)
        elif not (holds.all() if in_jax else np.count_nonzero(holds) == np.size(holds)):
            index = np.argwhere(~np.atleast_1d(holds))[0].tolist()
            raise ValueError(message.replace("{index}", ", ".join(map(str, index))))

    def array(
        self,
        name: str,
        value: Data,
        shape: Shape | None = None,
        *,
        broadcast: bool = False,
        finite: bool = True,
        sets_precision: bool = True,
    ) -> Data:
        """A real floating array. Every number that a user gives comes this way.

        It must have `shape`, for which a column may stand, or `broadcast` to it.
        """
        array = as_array(name, value)
        if not (array.dtype.kind == "f" or jnp.issubdtype(array.dtype, jnp.floating)):
            array = array.astype(np.float64 if isinstance(array, np.ndarray) else float)
        elif sets_precision and not (
            isinstance(value, float) or getattr(value, "weak_type", False)
        ):
            self._widths.add(array.dtype.itemsize)
        if array.dtype.itemsize not in (4, 8):
            array = array.astype(np.float32 if array.dtype.itemsize < 4 else np.float64)
        if finite and not _is_large_and_finite(name, array):
            where = " at index {index}" if array.ndim else ""
            self.require(namespace(array).isfinite(array), f"{name} holds NaN or inf{where}")
        return array if shape is None else fit(name, array, shape, broadcast)

    def pairs(self, name: str, value: Data, shape: Shape | None = None) -> Data:
        """Finite numbers that may be complex, with their two parts along a new last axis."""
        given = value if isinstance(value, complex | float) else as_array(name, value, real=False)
        parts = [self.array(name, part, shape, broadcast=True) for part in (given.real, given.imag)]
        return namespace(*parts).stack(parts, axis=-1)

    def setting(self, name: str, value: Data) -> Data:
        """A finite scalar option, which has no say in the precision."""
        return self.array(name, value, (), sets_precision=False)

    def vector(self, name: str, value: Data, may_be_empty: bool = False) -> Data:
        """Finite numbers in one row or column, whose length sets a size of the problem."""
        array = self.array(name, value)
        if array.ndim > 2 or (array.ndim == 2 and 1 not in array.shape):
            raise ValueError(f"{name} must be a vector, but has shape {array.shape}")
        if array.size == 0 and not may_be_empty:
            raise ValueError(f"{name} is empty")
        return array.reshape(-1)

    def weight(self, name: str, value: Data, shape: Shape = ()) -> Data:
        """Non-negative finite numbers that broadcast to this shape."""
        array = self.array(name, value, shape, broadcast=True)
        self.require(array >= 0, f"{name} must not be negative")
        return array

    def bounds(self, names: tuple[str, str], lower: Data, upper: Data, shape: Shape) -> Tree:
        """Lower and upper bounds. None, and magnitudes of about 1e20 and more, mean no bound."""
        pair = []
        for name, value, absent in zip(names, (lower, upper), (-np.inf, np.inf), strict=True):
            value = absent if value is None else value
            bound = self.array(name, value, shape, broadcast=True, finite=False)
            xp = namespace(bound)
            self.require(~xp.isnan(bound), f"{name} holds NaN at index {{index}}")
            bound = xp.where(abs(bound) > INFINITE_BOUND, xp.copysign(np.inf, bound), bound)
            self.require(bound != -absent, f"{name} is {-absent} in row {{index}}")
            pair.append(bound)
        self.require(pair[0] <= pair[1], f"{names[0]} exceeds {names[1]} in row {{index}}")
        return tuple(pair)

    def right_side(self, name: str, value: Data, shape: Shape, inequalities: Data) -> Data:
        """Finite numbers, but for upper bounds of `inequalities` that mean none."""
        array = self.array(name, value, shape, finite=False)
        xp = namespace(array)
        absent = inequalities & (array > INFINITE_BOUND)
        self.require(absent | xp.isfinite(array), f"{name} holds NaN or inf at index {{index}}")
        return xp.where(absent, np.inf, array)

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
        leaves, structure = jax.tree.flatten(tree)
        coarse = self._precision(np.float32)
        surveys = [leaf.survey(coarse) for leaf in leaves if isinstance(leaf, Pending)]
        captured = [array for arrays, _ in surveys for array in arrays]
        self.axes = varying_axes(leaves).union(*(axes for _, axes in surveys))
        for array in captured:
            # Under `vmap` with x64 off, a tracer of float32 may stand for NumPy's float64.
            with jax.enable_x64(x64 if is_traced(array) else x64_is_on()):
                holds = ~namespace(array).isnan(array)
            self.require(holds, "an array that a callable captures holds NaN")
        self._widths.update(jnp.finfo(a.dtype).bits // 8 for a in captured if a.dtype.kind in "fc")
        transformed = self.is_transformed((leaves, captured, self._conditions))
        dtype = np.dtype(np.float32) if transformed and not x64 else self._precision(np.float64)

        with jax.enable_x64(x64 or dtype == np.float64):
            return jax.tree.unflatten(structure, self.cast(leaves, dtype)), dtype, transformed

    def cast(self, tree: T, dtype: np.dtype) -> T:
        """Give every floating array this precision, and trace the callables in it."""

        def settle(leaf: Any) -> Any:
            return leaf.traced(dtype, self.axes) if isinstance(leaf, Pending) else cast(leaf, dtype)

        return jax.tree.map(settle, tree)

    def _precision(self, default: type) -> np.dtype:
        if not self._widths:
            return np.dtype(default)
        return np.dtype(np.float64 if max(self._widths) >= 8 else np.float32)


def asymmetry_allowed(like: Data) -> float:
    """The asymmetry, relative to the largest entry, that counts as rounding."""
    return max(1e-7, 100 * epsilon(like))
