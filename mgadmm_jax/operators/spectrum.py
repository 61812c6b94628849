"""Eigenvalue bounds and dense forms of self-adjoint maps that are given as functions."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from ..base import lapack
from ..base.pytrees import Array, epsilon, inner, norm, ratio

LinearMap = Callable[[Array], Array]

LANCZOS_STEPS = 24
# Lanczos approaches from below. At 24 steps a random start is 2% short only on rare spectra, and
# the iteration stays stable well beyond that.
MARGIN = 1.02
COLUMNS_AT_ONCE = 256


def probe(like: Array) -> Array:
    """Fixed pseudo-random numbers of mean 0 and variance 1.

    An integer hash, because jax.random takes longer to compile than the rest of a small solve.
    """
    bits = jnp.arange(1, like.size + 1, dtype=jnp.uint32) * jnp.uint32(0x9E3779B1)
    for shift, odd in ((15, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * jnp.uint32(odd)
    uniform = (bits >> 8).astype(like.dtype) / 2**24
    return ((uniform - 0.5) * math.sqrt(12)).reshape(like.shape)


def ritz_values(apply: LinearMap, like: Array, steps: int = LANCZOS_STEPS) -> Array:
    """Ascending Lanczos estimates, which lie within the spectrum of a self-adjoint map.

    optax.power_iteration needs several times as many products for the same accuracy.
    """
    steps = max(1, min(steps, like.size))

    def extend(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple, Array]:
        previous, current, beta = carry
        image = apply(current)
        alpha = inner(image, current)
        rest = image - alpha * current - beta * previous
        length = norm(rest)
        # On an invariant subspace the rest is rounding, and normalising it would invent values.
        length = jnp.where(length > 100 * epsilon(like) * (abs(alpha) + beta), length, 0)
        return (current, ratio(rest, length), length), jnp.stack([alpha, length])

    start = probe(like)
    first = (jnp.zeros_like(start), ratio(start, norm(start)), jnp.zeros((), like.dtype))
    alphas, betas = jax.lax.scan(extend, first, length=steps)[1].T
    alive = jnp.roll(betas, 1) > 0
    tridiagonal = jnp.diag(jnp.where(alive, alphas, alphas[0])) + jnp.diag(betas[:-1], 1)
    return lapack.eigh(jax.lax.stop_gradient(tridiagonal))[0]


def eigenvalue_bound(apply: LinearMap, like: Array, steps: int = LANCZOS_STEPS) -> Array:
    """The largest eigenvalue of a positive semidefinite map, with a margin."""
    return MARGIN * jnp.maximum(ritz_values(apply, like, steps)[-1], 0)


def dense_matrix(apply: LinearMap, like: Array) -> Array:
    """The matrix of a self-adjoint map on flattened arrays."""

    def column(index: Array) -> Array:
        unit = (jnp.arange(like.size) == index).astype(like.dtype)
        return apply(unit.reshape(like.shape)).ravel()

    groups = -(-like.size // COLUMNS_AT_ONCE)
    if groups <= 1:
        columns = jax.vmap(column)(jnp.arange(like.size))
    else:
        indices = jnp.arange(groups * -(-like.size // groups)).reshape(groups, -1)
        columns = jax.lax.map(jax.vmap(column), indices)
    # XLA would hand the column order that LAPACK wants back to an FFT, which then fails on a CPU.
    return jax.lax.optimization_barrier(columns.ravel()).reshape(-1, like.size)[: like.size]
