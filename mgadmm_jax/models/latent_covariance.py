"""The latent-variable graphical lasso, through its dual.

That is (93) with one more constraint: V + Z = S and V + U = mu I, with V in a box and U PSD. x is
V, y is the stack of Z and U, and the multipliers are T - L and L.
"""

import dataclasses

import jax
import jax.numpy as jnp

from ..admm.residuals import relative
from ..base.pytrees import Array, Data, Shape, diagonal_of, inner, pytree, static
from ..base.reader import Reader
from ..operators.operator import Operator
from ..problem.form import Form, side, slack
from ..problem.model import Certificate, Coordinates, Model, Quality, relative_gap
from ..problem.state import State
from ..prox.eigen import log_determinant, symmetric_part
from ..prox.sets import LInfBall
from ..prox.spectral import StackedLogDet
from .unit_variances import (
    definite_lift,
    dual_value,
    given_or_inverse,
    is_definite,
    misfit_of,
    unit_factor,
)

# A far larger mu than a variance would set every norm, so the second constraint is scaled to this.
LARGEST_BOUND = 10.0
BALANCED_FROM = 2.0


@pytree
class LatentInverseCovarianceSolution:
    """`precision` is the sparse T, with exact zeros, and `low_rank` is the PSD L.

    `covariance`, that of the observed variables, is the inverse of T - L to the tolerance. All are
    (p, p).
    """

    precision: Data = None
    low_rank: Data = None
    covariance: Data = None


@pytree
class LatentInverseCovariance(Model):
    """minimise <S, T - L> - log det (T - L) + alpha sum_{i != j} |T_ij| + mu trace(L), L PSD.

    T is the graph of the observed variables, given hidden ones. The rank of L counts those.

    Args:
        S: (p, p), a symmetric covariance matrix. It may be singular or indefinite.
        alpha: a scalar weight.
        mu: a positive scalar. The larger it is, the lower the rank.

    The solution is a `LatentInverseCovarianceSolution`. A certificate's `direction` (2, p, p) holds
    PSD changes of T - L and of L, along which the objective falls without end.

    >>> import numpy as np
    >>> import mgadmm_jax as mg
    >>> result = mg.solve(LatentInverseCovariance(0.5 + 0.5 * np.eye(4), alpha=0.2, mu=0.3))
    >>> int(np.linalg.matrix_rank(result.solution.low_rank, tol=1e-4))
    1
    """

    S: Data
    alpha: Data
    mu: Data

    def checked(self, reader: Reader) -> "_LatentDual":
        S, alpha = reader.symmetric("S", self.S), reader.weight("alpha", self.alpha)
        mu = reader.array("mu", self.mu, ())
        reader.require(mu > 0, "mu must be positive")
        reader.require(
            S.diagonal() > 0,
            "no solution exists: variable {index} of S has no positive variance, as a constant "
            "column gives; drop it",
        )
        reader.require(
            is_definite(S, unless=alpha > 0),
            "no solution exists: S is singular or indefinite, and alpha is zero; raise alpha",
        )
        return _LatentDual(S, alpha, mu, scaled=True)


@pytree
class _LatentDual(Model):
    S: Data
    alpha: Data
    mu: Data
    scaled: bool = static()
    solved_through_dual = True

    def unscaled(self) -> "_LatentDual":
        return dataclasses.replace(self, scaled=False)

    def form(self) -> Form:
        factors, identity = self._factors(), self._identity()
        c, ball = factors * self._bounds(), LInfBall(factors[0] * self.alpha * (1 - identity))
        x = side((Copies(factors / factors[0]), self.S.shape, None), prox=ball)
        every = 4 if self.scaled else 1
        y = slack(StackedLogDet(barriers=1), c)
        return Form(x, y, c, 1.0, unit_log_det=self.scaled, bounded=True, check_every=every)

    def cold_start(self, form: Form) -> Coordinates:
        identity = self._identity()
        y, z = jnp.stack([identity, form.c[1]]), jnp.stack([identity, 0 * identity])
        return form.zeros(form.x), (y,), z

    def start(self, form: Form, solution: LatentInverseCovarianceSolution) -> Coordinates:
        factors, L = self._factors(), symmetric_part(solution.low_rank)
        observed = symmetric_part(solution.precision) - L
        V = self.S - given_or_inverse(solution.covariance, observed)
        z = jnp.stack([observed, L]) / factors
        return (factors[0] * V,), (factors * (self._bounds() - V),), z

    def misfit(self, form: Form, start: Coordinates) -> Data:
        return misfit_of(start[1][0][0]) if self.scaled else 1.0

    def solution(self, form: Form, state: State) -> LatentInverseCovarianceSolution:
        factor, (T, L) = self._factors()[0], jax.tree.map(symmetric_part, self._parts(state))
        covariance = symmetric_part(state.y.blocks[0][0]) / factor
        return LatentInverseCovarianceSolution(T + definite_lift(T - L, factor), L, covariance)

    def objective(self, form: Form, state: State) -> Array:
        solution = self.solution(form, state)
        return self._cost(solution.precision, solution.low_rank)

    def assess(self, form: Form, state: State, of_form: Quality) -> Quality:
        factors = self._factors()
        first, second = (state.x.image + state.y.image - form.c) / factors
        dual = jnp.maximum(relative(first, self.S), relative(second, self.S, self._bounds()[1]))
        bound = dual_value(state.y.blocks[0][0], factors[0])
        # While T - L is not positive definite, its objective is infinite.
        gap = relative_gap(self._cost(*self._parts(state)), bound)[0]
        # T and L may be far larger than their difference, whose error no other norm would show.
        inverse = -state.y.subgradient[0]
        unreported = relative(jnp.subtract(*self._parts(state)) / factors[0] - inverse, inverse) / 3
        return Quality(jnp.zeros_like(dual), dual, jnp.fmin(gap, 1), unreported)

    def certificate(self, form: Form, ray: Coordinates) -> Certificate:
        return Certificate(None, self._factors() * ray[2])

    def ray(self, form: Form, certificate: Certificate) -> Coordinates:
        return form.zeros(form.x), form.zeros(form.y), certificate.direction / self._factors()

    def _identity(self) -> Array:
        return jnp.eye(len(self.S), dtype=self.S.dtype)

    def _bounds(self) -> Array:
        return jnp.stack([self.S, self.mu * self._identity()])

    def _factors(self) -> Array:
        """The scaling of each entry of both constraints."""
        if not self.scaled:
            return jnp.ones((2, *self.S.shape), self.S.dtype)
        variances = diagonal_of(self.S)
        # Beside a far smaller mu, U is about mu and L the inverse variance. This makes them alike.
        balanced = jnp.minimum(variances, BALANCED_FROM * jnp.sqrt(self.mu * variances))
        second = jnp.maximum(balanced, self.mu / LARGEST_BOUND)
        return jnp.stack([unit_factor(sizes, True) for sizes in (variances, second)])

    def _parts(self, state: State) -> tuple[Array, Array]:
        """T and L, each from the prox that gives it its structure."""
        factors = self._factors()
        return 0 - factors[0] * state.x.subgradient, 0 - factors[1] * state.y.subgradient[1]

    def _cost(self, T: Array, L: Array) -> Array:
        penalty = self.alpha * inner(abs(T), 1 - self._identity()) + self.mu * jnp.trace(L)
        return inner(self.S, T - L) - log_determinant(T - L) + penalty


@pytree
class Copies(Operator):
    """x -> the stack of factors[k] * x."""

    factors: Data
    orthogonal = True

    def apply(self, x: Array) -> Array:
        return self.factors * x

    def adjoint(self, y: Array) -> Array:
        return sum(self.factors * y)  # type: ignore[return-value]

    def domain(self, image: Shape | None) -> Shape:
        return self.factors.shape[1:]

    def image(self, domain: Shape) -> Shape:
        return self.factors.shape

    def row_squares(self, weights: Array) -> Array:
        return self.factors**2 * weights

    def column_squares(self, weights: Array) -> Array:
        return jnp.sum(self.row_squares(weights), axis=0)
