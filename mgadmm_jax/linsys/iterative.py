"""Preconditioned conjugate gradients."""

import jax
import jax.numpy as jnp

from ..base.batching import any_member
from ..base.pytrees import Array, Data, inner, pytree, ratio, static
from ..operators.spectrum import LinearMap
from .system import Factor, LinearSolver, System


@pytree
class Jacobi(Factor):
    """The diagonals of H and of the rest, as a preconditioner."""

    curvature: Array
    coupling: Array

    def solve(self, system: System, right: Array, scale: Data = 1.0, sigma: Data = 1.0) -> Array:
        return right / (scale * self.curvature + sigma * self.coupling)


@pytree
class IterativeSolver(LinearSolver):
    """Conjugate gradients, which need products alone. Any other solver may precondition them."""

    tolerance: float = static(default=1e-3)  # on the preconditioned residual, over the first
    most_steps: int = static(default=2000)
    preconditioner: LinearSolver | None = None  # by default, the diagonal

    def factorise(self, system: System) -> "Preconditioned":
        if self.preconditioner is not None:
            return Preconditioned(self.preconditioner.factorise(system), self)
        diagonal = system.coupling_diagonal() + system.ridge
        return Preconditioned(Jacobi(system.hessian.diagonal(), diagonal), self)


@pytree
class Preconditioned(Factor):
    preconditioner: Factor
    solver: IterativeSolver

    def solve(self, system: System, right: Array, scale: Data = 1.0, sigma: Data = 1.0) -> Array:
        return conjugate_gradients(
            lambda direction: system.apply(direction, scale, sigma),
            lambda residual: self.preconditioner.solve(system, residual, scale, sigma),
            right,
            self.solver,
        )


def conjugate_gradients(
    apply: LinearMap, precondition: LinearMap, right: Array, solver: IterativeSolver
) -> Array:
    """The solution of a definite system, or the last iterate, which is a descent direction."""

    def step(carried: tuple) -> tuple:
        x, residual, direction, before, first, count = carried
        preconditioned = precondition(residual)
        size = inner(residual, preconditioned)
        direction = preconditioned + ratio(size, before) * direction
        image = apply(direction)
        curvature = inner(direction, image)
        # Rounding may leave no curvature along a direction of a singular matrix.
        length = jnp.where(curvature <= 0, 0, size / curvature)
        size = jnp.where(curvature <= 0, 0, size)
        first = jnp.where(first < 0, size, first)
        return x + length * direction, residual - length * image, direction, size, first, count + 1

    def going(at: tuple) -> Array:
        *_, size, first, count = at
        unsettled = (first < 0) | (size > solver.tolerance**2 * first)
        return any_member(unsettled) & (count < solver.most_steps)

    zeros, zero = jnp.zeros_like(right), jnp.zeros((), right.dtype)
    return jax.lax.while_loop(going, step, (zeros, right, zeros, zero, zero - 1, 0))[0]
