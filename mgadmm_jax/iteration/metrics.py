"""Ways to solve one block's subproblem, each a choice of the operator P in (17).

A step is x+ = argmin p(x) + <gradient, x - x_k> + |x - x_k|_P^2 / 2. Its fixed points do not depend
on P, so an error in P or in its inverse costs speed and never accuracy. Every metric has the form
P = stiffness M0 + sigma M1, and is built once: a new sigma or stiffness needs no new set-up.
"""

import jax
import jax.numpy as jnp

from ..base.pytrees import Array, Data, epsilon, pytree, static
from ..operators.operator import Operator
from ..operators.spectrum import dense_matrix
from ..problem.form import Block
from ..problem.state import Variable
from ..prox.eigen import eigh
from ..prox.term import Zero


def ridge_share(like: Array) -> float:
    """The share of its diagonal that is added to a singular subproblem, as a proximal term."""
    return epsilon(like) ** 0.42


class Metric:
    """The operator P of one block."""

    @property
    def exact(self) -> bool:
        """Whether S = 0, or nearly: the step then forgets x_k if f is quadratic."""
        return True

    def solve(self, block: Block, gradient: Array, stiffness: Array, sigma: Array) -> Array:
        """P^-1 gradient."""
        raise NotImplementedError

    def step(
        self, block: Block, x: Array, gradient: Array, stiffness: Array, sigma: Array
    ) -> tuple[Array, Array]:
        """The minimiser, and the subgradient of p that proves it so."""
        return x - self.solve(block, gradient, stiffness, sigma), jnp.zeros_like(x)


@pytree
class SlackMetric(Metric):
    """P = sigma W A^2, for a side that is a prox term alone. Its step forgets x_k."""

    def minimiser(self, block: Block, centre: Variable, pull: Array, penalty: Array) -> Variable:
        """That of p(x) + <pull, A x> + |A x|_penalty^2 / 2."""
        x, slope = _prox_step(block, *self.target(block, pull, penalty))
        return Variable((x,), block.side.images((x,)), slope, centre.stiffness)

    def target(self, block: Block, pull: Array, penalty: Array) -> tuple[Array, Array]:
        """The argument of the prox, and the inverse of its step."""
        entries = penalty * block.operator.diagonal**2
        return -block.operator.adjoint(pull) / entries, entries


@pytree
class DiagonalMetric(Metric):
    """A diagonal P, for one prox. It is the subproblem's own Hessian or a bound on it."""

    curvature: Array
    coupling: Array
    is_hessian: bool = static()

    @property
    def exact(self) -> bool:
        return self.is_hessian

    def entries(self, stiffness: Array, sigma: Array) -> Array:
        return stiffness * self.curvature + sigma * self.coupling

    def solve(self, block: Block, gradient: Array, stiffness: Array, sigma: Array) -> Array:
        return gradient / self.entries(stiffness, sigma)

    def step(
        self, block: Block, x: Array, gradient: Array, stiffness: Array, sigma: Array
    ) -> tuple[Array, Array]:
        if isinstance(block.prox, Zero):
            return super().step(block, x, gradient, stiffness, sigma)
        entries = self.entries(stiffness, sigma)
        return _prox_step(block, x - gradient / entries, entries)


@pytree
class FactorisedMetric(Metric):
    """A dense P, in the basis that diagonalises M0 and M1 at once.

    Under `vmap` the members share that basis, although each has its own sigma.
    """

    basis: Array
    curvature: Array
    coupling: Array
    proximal: bool = static()
    any_sigma: bool = static(default=True)  # or else the basis diagonalises one sum of the two

    @property
    def exact(self) -> bool:
        return not self.proximal

    @classmethod
    def of(
        cls, block: Block, weights: Data, balance: Array, diagonal: Array, S: Operator | None
    ) -> "FactorisedMetric":
        """`balance` is the sigma at which M0 and M1 are alike; `diagonal` is P's there, over it."""
        zeros = block.zeros
        scales = jax.lax.rsqrt(diagonal.ravel())
        scaled = jnp.outer(scales, scales)
        rows = weights * jnp.ones_like(block.form.c)
        coupling = block.operator.gram_matrix(rows, zeros) * scaled
        both = coupling
        if S is not None or not block.is_flat or block.side.of_image.terms:
            curvature = curvature_matrix(block, S)
            both = coupling + curvature * scaled / balance
        identity = jnp.eye(zeros.size, dtype=zeros.dtype)
        # A singular P gets a ridge. The probe is shifted down, since tiny pivots can hide.
        shift = ridge_share(zeros)
        singular = ~jnp.isfinite(jnp.linalg.cholesky(both - shift * identity)[-1, -1])
        ridge = jnp.where(singular, shift, 0) * identity
        lower = jnp.linalg.cholesky(both + ridge)
        inverse = jax.scipy.linalg.solve_triangular(lower, identity, lower=True)
        if both is coupling:
            shares, basis = jnp.ones_like(scales), inverse.T
        else:
            shares, vectors = eigh(inverse @ (coupling + ridge) @ inverse.T)
            basis = inverse.T @ vectors
        # The margin covers rounding in the shares, which an extreme sigma would magnify.
        margin = 0 if both is coupling else 100 * epsilon(zeros)
        shares = jnp.clip(shares, 0, 1)
        curvatures = balance * (1 - shares + margin)
        return cls(scales[:, None] * basis, curvatures, shares + margin, S is not None)

    def solve(self, block: Block, gradient: Array, stiffness: Array, sigma: Array) -> Array:
        spectrum = stiffness * self.curvature + sigma * self.coupling
        return (self.basis @ (gradient.ravel() @ self.basis / spectrum)).reshape(gradient.shape)


@pytree
class DeferredMetric(Metric):
    """An exact step whose factorisation a stage supplies."""


@pytree
class IterativeMetric(Metric):
    """The subproblem's Hessian, inverted inexactly by conjugate gradients.

    The tolerance is relative to the gradient at x_k, so the error vanishes with the steps.
    """

    weights: Data
    curvature: Array
    coupling: Array
    tolerance: Array
    S: Operator | None = None

    @property
    def exact(self) -> bool:
        return self.S is None

    def solve(self, block: Block, gradient: Array, stiffness: Array, sigma: Array) -> Array:
        ridge = ridge_share(gradient) * self.coupling

        def hessian(d: Array) -> Array:
            coupled = block.coupling(d, self.weights) + ridge * d
            return stiffness * (block.curvature(d) + _apply(self.S, d)) + sigma * coupled

        diagonal = stiffness * self.curvature + sigma * self.coupling
        # In Jacobi-scaled variables, so that the tolerance does not depend on the units of x.
        scales = jax.lax.rsqrt(diagonal)
        scaled = jax.scipy.sparse.linalg.cg(
            lambda d: scales * hessian(scales * d),
            scales * gradient,
            tol=self.tolerance,
            maxiter=min(2 * gradient.size + 10, 2000),
        )[0]
        return scales * scaled


def curvature_matrix(block: Block, S: Operator | None) -> Array:
    if S is None and not block.side.of_image.terms:
        return block.own_curvature_matrix()
    return dense_matrix(lambda d: block.curvature(d) + _apply(S, d), block.zeros)


def _prox_step(block: Block, target: Array, entries: Array) -> tuple[Array, Array]:
    # One stored copy of the target: fused twice, it may round twice and spoil exact zeros.
    target = jax.lax.optimization_barrier(target)
    moved = block.prox.kernel(target, 1 / entries)
    return moved, (target - moved) * entries


def _apply(operator: Operator | None, x: Array) -> Data:
    return 0.0 if operator is None else operator.apply(x)
