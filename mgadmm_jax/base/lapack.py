"""The dense factorisations that a solve calls. None has a reverse-mode derivative.

jaxlib splits a large batch of them among its threads, and blocks one while it waits for the others.
So two independent batches, such as two layers side by side, can deadlock a machine with two
threads. On a CPU such a batch is taken one member after another.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from .device import host_or_else, tracing_for_numpy
from .pytrees import Array, full_precision

T = TypeVar("T")

# jaxlib 0.10 splits no batch with fewer multiplications. The counts below are at least its own.
LEAST_SPLIT = 200_000


@jax.jit
def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix, or NaN throughout unless that is definite."""
    factorise = functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False)
    # LAPACK wants columns first, and the transpose of a symmetric matrix gives that for free.
    return _unsplit(factorise, len(matrix) ** 3 / 3, matrix.T)


@jax.jit
def cholesky_solve(lower: Array, right: Array) -> Array:
    def solve(lower: Array, right: Array) -> Array:
        return jax.scipy.linalg.cho_solve((lower, True), right)

    return _unsplit(solve, len(lower) * right.size, lower, right)


@jax.jit
def forward_solve(lower: Array, right: Array) -> Array:
    solve = functools.partial(jax.lax.linalg.triangular_solve, left_side=True, lower=True)
    return _unsplit(solve, len(lower) * right.size, lower, right)


@jax.jit
def eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues and vectors, from the upper triangle. NaN for input that would hang LAPACK."""
    finite = jnp.isfinite(matrix)
    decompose = functools.partial(jnp.linalg.eigh, symmetrize_input=False)
    values, vectors = _unsplit(decompose, 10 * len(matrix) ** 3, jnp.where(finite, matrix, 0).T)
    return jnp.where(finite.all(), values, jnp.nan), vectors


@jax.jit
def orthonormal_basis(tall: Array) -> Array:
    """The Q of a thin QR factorisation."""
    return _unsplit(lambda own: jnp.linalg.qr(own)[0], 4 * tall.size * tall.shape[1], tall)


@jax.jit
def singular_values(tall: Array) -> Array:
    """The singular values, by QR first. A GPU's SVD would allocate a square of the long side."""

    def decompose(tall: Array) -> Array:
        return jnp.linalg.svd(jnp.linalg.qr(tall, mode="r"), compute_uv=False)

    return _unsplit(decompose, 10 * tall.size * tall.shape[1], tall)


@jax.jit
def thin_svd(tall: Array) -> tuple[Array, Array, Array]:
    """U (m, n), the singular values (n,) and V' (n, n) of a finite matrix, by the same route."""

    def decompose(tall: Array) -> tuple[Array, Array, Array]:
        basis, triangle = jnp.linalg.qr(tall)
        left, values, rows = jnp.linalg.svd(triangle)
        return basis @ left, values, rows

    return _unsplit(decompose, 10 * tall.size * tall.shape[1], tall)


def _unsplit(function: Callable[..., T], work: float, *arguments: Array) -> T:
    """`function(*arguments)`, which takes so many multiplications."""
    if tracing_for_numpy.value:
        return function(*arguments)
    alone = custom_vmap(lambda *own: function(*own))  # or it would pass keywords by position

    @alone.def_vmap
    @full_precision
    def _(size: int, batched: list[bool], *members: Array) -> tuple[T, Any]:
        together = jax.vmap(function, [0 if own else None for own in batched])

        def member(own: list[Array | None]) -> T:
            pairs = zip(members, _transposed(own), strict=True)
            return _transposed(alone(*(shared if a is None else a for shared, a in pairs)))

        def in_turn() -> T:
            """A loop stores its stacks by rows, so their transposes spare LAPACK any copies."""
            stacks = [a if own else None for a, own in zip(members, batched, strict=True)]
            return _transposed(jax.lax.map(member, _transposed(stacks, 1)), 1)

        # With one matrix for all, JAX makes a single call with many right-hand sides.
        if size * work < LEAST_SPLIT or (not batched[0] and members[0].ndim == 2):
            found = _unsplit(together, size * work, *members)
        else:
            found = host_or_else(in_turn, lambda: together(*members))
        return found, jax.tree.map(lambda _: True, found)

    return alone(*arguments)


def _transposed(tree: T, stacked: int = 0) -> T:
    return jax.tree.map(lambda a: a.mT if a.ndim > 1 + stacked else a, tree)
