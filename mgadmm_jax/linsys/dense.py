"""Dense factorisations."""

import jax
import jax.numpy as jnp
import numpy as np

from ..base import lapack
from ..base.batching import any_member
from ..base.pytrees import (
    Array,
    Data,
    epsilon,
    max_norm,
    plus_diagonal,
    pytree,
    ratio,
    static,
)
from ..operators.matrices import Dense
from ..operators.operator import Operator
from ..operators.spectrum import LinearMap, dense_matrix
from ..prox.eigen import eigh
from .system import Factor, LinearSolver, System, ridge_share

SPARE_ROWS = 3
# The share of its diagonal that is added to a matrix, in machine precisions, to outweigh rounding.
ROUNDING = 16
MOST_GROUPS = 6


@pytree
class Cholesky(Factor):
    """The Cholesky factor of one matrix, which takes no scale or sigma."""

    lower: Array

    def solve(self, system: System, right: Array, scale: Data = 1.0, sigma: Data = 1.0) -> Array:
        return lapack.cholesky_solve(self.lower, right.ravel()).reshape(right.shape)

    def inverse_root(self, serial_solve: int = 0) -> Array:
        """R with R'R as the inverse. Two products with it are faster than two triangular solves.

        OpenBLAS takes ten times as long to wake its threads as to find a small inverse. So that is
        found in groups of columns, of `serial_solve` entries each.
        """
        order, dtype = len(self.lower), self.lower.dtype
        groups = -(-(order**2) // serial_solve) if serial_solve else 1
        if not 1 < groups <= MOST_GROUPS:
            return lapack.forward_solve(self.lower, jnp.eye(order, dtype=dtype))
        rows = np.eye(order + -order % groups, order, dtype=dtype).reshape(groups, -1, order)
        columns = jax.lax.map(lambda own: lapack.forward_solve(self.lower, own.T).T, rows)
        return columns.reshape(-1, order)[:order].T

    def sharp_inverse_root(self, apply: LinearMap) -> Array:
        """`inverse_root` of the matrix with this product, which the factor only approximates.

        Forming F'F squares the condition of F. Products with a nearly orthonormal basis do not, so
        a second factor in that basis is as accurate as a QR factorisation would be.
        """
        basis = self.inverse_root()
        images = dense_matrix(lambda v: apply(v @ basis), basis[0])
        return cholesky(images @ basis.T, 0).inverse_root() @ basis


@pytree
class DenseSolver(LinearSolver):
    """A Cholesky factor."""

    few_rows: bool = static(default=False)  # whether most of the weights are zero, as a rule

    def factorise(self, system: System) -> Cholesky:
        if system.product is not None:
            known = system.gram()
            coupling = dense_matrix(system.coupling, system.zeros) if known is None else known
        elif self.few_rows:
            coupling = _gram_of_active_rows(system.A, system.weights.diagonal, system.zeros)
        else:
            coupling = system.A.gram_matrix(system.weights.diagonal, system.zeros)
        return cholesky(system.hessian.matrix() + coupling, jnp.ravel(system.ridge))


def cholesky(matrix: Array, ridge: Data) -> Cholesky:
    whole = plus_diagonal(matrix, ridge + ROUNDING * epsilon(matrix) * matrix)
    return Cholesky(lapack.cholesky(whole))


def _gram_of_active_rows(A: Operator, weights: Array, like: Array) -> Array:
    """A' diag(weights) A. If few rows of a tall matrix have a weight, only those are multiplied."""
    slots = like.size + SPARE_ROWS
    if not (isinstance(A, Dense) and like.ndim == 1 and len(weights) > 2 * slots):
        return A.gram_matrix(weights, like)
    counts = jnp.cumsum(weights != 0, dtype=np.int32)

    def of_active() -> Array:
        numbers = np.arange(1, slots + 1, dtype=np.int32)
        chosen = jnp.searchsorted(counts, numbers, method="scan_unrolled")
        own = weights.at[chosen].get(mode="fill", fill_value=0)
        return Dense(jnp.take(A.matrix, chosen, axis=0, mode="clip")).gram_matrix(own, like)

    too_many = any_member(counts[-1] > slots)
    return jax.lax.cond(too_many, lambda: A.gram_matrix(weights, like), of_active)


@pytree
class Float32Inverse(Factor):
    """A rough inverse, scaled to a unit diagonal. On an exact residual, it costs no digits."""

    scales: Array
    root: Array

    @classmethod
    def of(cls, system: System) -> "Float32Inverse":
        """The inverse for a `Dense` A and a diagonal W."""
        assert isinstance(system.A, Dense)
        diagonal = system.hessian.diagonal() + system.coupling_diagonal() + system.ridge
        scales, roots = jax.lax.rsqrt(diagonal), jnp.sqrt(system.weights.diagonal)
        rows = (roots[:, None] * system.A.matrix * scales).astype(np.float32)
        hessian = (scales[:, None] * system.hessian.matrix() * scales).astype(np.float32)
        ridge = (system.ridge * scales**2).astype(np.float32)
        factor = cholesky(hessian + jnp.tensordot(rows, rows, (0, 0)), ridge)
        return cls(scales, factor.inverse_root())

    def solve(self, system: System, right: Array, scale: Data = 1.0, sigma: Data = 1.0) -> Array:
        scaled = self.scales * right
        size = max_norm(scaled)  # Normalised, so that float32's range is no limit.
        solved = (self.root @ ratio(scaled, size).astype(np.float32)) @ self.root
        return size * self.scales * solved.astype(right.dtype)


@pytree
class Pencil(Factor):
    """The basis that diagonalises H and A'WA at once, and so serves every scale and sigma.

    Under `vmap` the members share it, although each has its own sigma.
    """

    basis: Array
    curvature: Array
    coupling: Array
    any_sigma: bool = static(default=True)  # or else the basis diagonalises one sum of the two

    @classmethod
    def of_one_sum(cls, factor: Cholesky, serial_solve: int) -> "Pencil":
        one = jnp.ones((), factor.lower.dtype)
        return cls(factor.inverse_root(serial_solve).T, one, 0 * one, any_sigma=False)

    @classmethod
    def of(cls, system: System, balance: Array, diagonal: Array) -> "Pencil":
        """`balance` is the sigma at which the two are alike. `diagonal` is their sum's, over it."""
        zeros, scales = system.zeros, jax.lax.rsqrt(diagonal.ravel())
        scaled = jnp.outer(scales, scales)
        both = coupling = system.A.gram_matrix(system.weights.diagonal, zeros) * scaled
        if not system.hessian.is_zero:
            both = coupling + system.hessian.matrix() * scaled / balance
        identity = jnp.eye(zeros.size, dtype=zeros.dtype)
        # A singular sum gets a ridge. The probe is shifted down, since tiny pivots can hide.
        shift = ridge_share(zeros)
        singular = ~jnp.isfinite(lapack.cholesky(both - shift * identity)[-1, -1])
        ridge = jnp.where(singular, shift, 0) * identity
        inverse = Cholesky(lapack.cholesky(both + ridge)).inverse_root()
        if both is coupling:
            shares, basis = jnp.ones_like(scales), inverse.T
        else:
            shares, vectors = eigh(inverse @ (coupling + ridge) @ inverse.T)
            basis = inverse.T @ vectors
        # The margin covers rounding in the shares, which an extreme sigma would magnify.
        margin = 0 if both is coupling else 100 * epsilon(zeros)
        shares = jnp.clip(shares, 0, 1)
        return cls(scales[:, None] * basis, balance * (1 - shares + margin), shares + margin)

    def solve(self, system: System, right: Array, scale: Data = 1.0, sigma: Data = 1.0) -> Array:
        spectrum = scale * self.curvature + sigma * self.coupling
        return Dense(self.basis).apply(right.ravel() @ self.basis / spectrum).reshape(right.shape)
