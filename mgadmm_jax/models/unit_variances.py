"""What the models with a log det share: the congruence that gives the variances unit size."""

import jax
import jax.numpy as jnp

from ..base.arrays import namespace
from ..base.batching import when
from ..base.pytrees import Array, Data, diagonal_of, epsilon, ratio
from ..operators.semidefinite import has_cholesky
from ..prox.eigen import definite_inverse, log_determinant, on_each, symmetric_part


def unit_factor(variances: Array, scaled: bool) -> Array:
    """The factor on each entry. The matrices of a stack share that of their geometric means."""
    if not scaled:
        return jnp.ones((), variances.dtype)
    variances = jax.lax.stop_gradient(jnp.where(variances > 0, variances, 1))
    if variances.ndim == 2:
        variances = jnp.exp(jnp.mean(jnp.log(variances), axis=0))
    scales = jax.lax.rsqrt(variances)
    return jnp.outer(scales, scales)


def dual_value(Z: Array, factor: Array) -> Array:
    """p + log det of the user's Z, from the scaled one."""
    log_scales = jnp.log(diagonal_of(factor) if factor.ndim else factor)
    return log_determinant(Z) + jnp.sum(jnp.broadcast_to(1 - log_scales, Z.shape[:-1]))


def given_or_inverse(covariance: Array, precision: Array) -> Array:
    """A warm start may leave the covariance out, which then comes as zeros."""
    missing = (covariance.ravel()[0] == 0) & (precision.ravel()[0] != 0)
    return when(missing, lambda: definite_inverse(precision), symmetric_part(covariance))


def misfit_of(Z: Array) -> Array:
    """Once scaled, Z has about a unit diagonal. Its inverse is off as well, hence the square."""
    size = jnp.mean(diagonal_of(Z))
    return jnp.maximum(size, ratio(1, size)) ** 2


def definite_lift(matrix: Array, factor: Array) -> Array:
    """Zero, or far from the solution a diagonal that makes the matrix positive definite."""

    @on_each
    def lift(scaled: Array) -> Array:
        dominance = jnp.sum(abs(scaled), axis=1) - diagonal_of(scaled) + 1
        return jnp.diag(jnp.where(jnp.isfinite(log_determinant(scaled)), 0, dominance))

    return factor * lift(jax.lax.stop_gradient(matrix / factor))


def is_definite(S: Data, unless: Data) -> Data:
    """Whether a covariance is so, beyond rounding. Nothing is factorised if `unless` shows true."""
    if not isinstance(unless, jax.Array) and unless:
        return unless
    xp = namespace(S)
    scales = 1 / xp.sqrt(xp.where(S.diagonal() > 0, S.diagonal(), 1))
    return unless | has_cholesky(S * xp.outer(scales, scales), -10 * len(S) * epsilon(S))
