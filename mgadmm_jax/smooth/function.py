"""The user's own smooth function."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import scipy.sparse

from ..base.arrays import as_array
from ..base.pickling import HoldsFunctions
from ..base.pytrees import Array, Data, Tree, epsilon, inner, max_norm, pytree
from ..base.reader import Reader
from ..base.tangents import nonzero_tangents, partial_jvp
from ..base.tracing import Pending, Traced
from ..operators.matrices import Sparse, as_matrix
from ..operators.operator import Operator
from ..operators.semidefinite import read_semidefinite
from .logarithms import positive_arguments
from .term import Layout, SmoothTerm, Traits, as_smooth_term, joined_shape, on_joined

FLOOR = 0.55  # over the largest entry, as a power of the machine precision


@pytree
class TracedFunction(SmoothTerm):
    """A `Function` once read. Its callable is a leaf, so that what it captures becomes data."""

    fn: Any
    majorizer: Operator | None
    edge: Data = None  # the entries that may rest at zero, where the gradient is not finite

    @property
    def traits(self) -> Traits:
        diagonal = self.majorizer is None or self.majorizer.diagonal is not None
        return Traits(False, diagonal, False, trusted=False, complete=self.majorizer is not None)

    def value(self, x: Tree) -> Array:
        if self.edge is None:
            return self.fn(x)
        # Below a floor it goes on as a linear function, since a prox gives exact zeros.
        floor = epsilon(x) ** FLOOR * max_norm(jax.lax.stop_gradient(x))
        return _extended(self.fn, x, jnp.where(self.edge, floor, -jnp.inf))

    def positive_arguments(self, x: Tree) -> list[Array]:
        return positive_arguments(self.fn, x)

    def majorize(self, direction: Tree) -> Tree:
        if self.majorizer is None:
            return super().majorize(direction)
        return on_joined(self.majorizer.apply, direction)

    def majorizer_diagonal(self, like: Tree) -> Tree:
        if self.majorizer is None:
            return super().majorizer_diagonal(like)
        return on_joined(self.majorizer.main_diagonal, like)


@jax.custom_jvp
def _extended(fn: Traced, x: Array, floor: Array) -> Array:
    return fn(jnp.where(x > floor, x, floor))


def _extended_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    fn, x, floor = primals
    point = jnp.where(x > floor, x, floor)
    value, gradient = jax.value_and_grad(fn)(point)
    gradient = jnp.where(x > floor, gradient, jax.lax.stop_gradient(gradient))
    slope = partial_jvp(lambda varied: varied(point), fn, nonzero_tangents(tangents[0]))
    moves = not isinstance(tangents[1], jax.custom_derivatives.SymbolicZero)
    return value, slope + inner(gradient, tangents[1]) if moves else slope


_extended.defjvp(_extended_jvp, symbolic_zeros=True)


@jax.tree_util.register_pytree_node_class
class Function(HoldsFunctions, SmoothTerm):
    """fn(x, *args), for a convex differentiable JAX function that returns a scalar.

    `majorizer` is a scalar, matrix or operator M with
    fn(x) <= fn(u) + <grad fn(u), x - u> + <x - u, M (x - u)> / 2, as in the paper's (7). It acts on
    the blocks of a tuple laid end to end. Backtracking finds a missing one, and raises one that is
    too small. A plain callable means `Function(fn)`. A SciPy sparse matrix among `args` stays
    sparse, and has `@`, `.T` and `.shape`.

    >>> float(Function(lambda x, a: a * jnp.sum(x**2), 3.0, majorizer=6.0)([2.0]))
    12.0
    """

    traits = Traits(False, False, False, False, False)
    takes_blocks = True

    def __init__(self, fn: Callable[..., Data], *args: Any, majorizer: Data = None) -> None:
        self.fn, self.args, self.majorizer = fn, args, majorizer

    # A dataclass cannot take *args, so this one class flattens itself.
    def tree_flatten(self) -> tuple[tuple, Callable[..., Data]]:
        return (self.args, self.majorizer), self.fn

    @classmethod
    def tree_unflatten(cls, fn: Callable[..., Data], children: tuple) -> "Function":
        return cls(fn, *children[0], majorizer=children[1])

    def checked(self, reader: Reader, name: str, layout: Layout) -> TracedFunction:
        args = [_read_argument(reader, f"{name}.args", value) for value in self.args]
        pending = Pending.scalar(name, lambda x: self.fn(x, *args), layout)
        if self.majorizer is None:
            return TracedFunction(pending, None)
        shape = joined_shape(layout)
        majorizer = read_semidefinite(reader, f"{name}.majorizer", self.majorizer, shape)
        return TracedFunction(pending, majorizer)

    def value(self, x: Tree) -> Array:
        return jnp.asarray(self.fn(x, *self.args))


def _read_argument(reader: Reader, name: str, value: Any) -> Any:
    if scipy.sparse.issparse(value):
        return SparseArgument(as_matrix(value).checked(reader, name))  # type: ignore[arg-type]
    return (
        as_array(name, value) if isinstance(value, list) or hasattr(value, "__array__") else value
    )


@as_smooth_term.register(Callable)  # type: ignore[call-overload]
def _from_callable(term: Any, name: str) -> SmoothTerm:
    if hasattr(term, "prox"):
        raise TypeError(f"{name} must be smooth, but is a prox term; pass that as p or q")
    if isinstance(term, type):
        raise TypeError(f"{name} must be a callable or a term from mgadmm_jax.smooth")
    return Function(term)


@dataclasses.dataclass(frozen=True)
class SparseArgument:
    """It has `F @ x`, `y @ F`, `F.T` and `F.shape`."""

    matrix: Sparse

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    @property
    def T(self) -> "SparseArgument":
        return SparseArgument(self.matrix.transposed())

    def __matmul__(self, x: Data) -> Array:
        x = jnp.asarray(x)
        if self.matrix.image(x.shape) is None:
            raise ValueError(f"a sparse matrix of shape {self.shape} cannot multiply {x.shape}")
        return self.matrix.apply(x)

    def __rmatmul__(self, y: Data) -> Array:
        return (self.T @ y.T).T
