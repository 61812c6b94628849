"""The paper's (93): the dual of (92), as an instance of (1).

V + sum_i u_i H_i + Z = S, where V = P*v lies in the dual norm's ball and is free on the fixed
zeros. The multiplier is X. Scaling is the congruence that gives S a unit diagonal, under which
log det changes by a constant. S may be a stack of matrices, which then share that congruence.
"""

import dataclasses
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from ..admm.residuals import relative
from ..base.arrays import namespace
from ..base.pytrees import Array, Data, diagonal_of, epsilon, inner, pytree, static
from ..operators.equations import Combination
from ..operators.operator import Operator
from ..operators.structured import Diagonal, Identity
from ..problem.form import Form, side, slack
from ..problem.model import Certificate, Coordinates, Model, Quality, relative_gap
from ..problem.state import State
from ..prox.calculus import Conjugate
from ..prox.eigen import log_determinant, symmetric_part
from ..prox.joint import JointNorm
from ..prox.norms import L1
from ..prox.sets import LInfBall
from ..prox.spectral import NegLogDet, PositiveDefinite, StackedLogDet
from ..prox.term import Norm, ProxTerm
from ..smooth.quadratic import Linear
from ..smooth.term import SmoothTerm, Traits
from .unit_variances import definite_lift, dual_value, given_or_inverse, misfit_of, unit_factor

# The paper's xi. Backtracking raises it until (8) holds.
FIRST_XI = 0.01
# Penalties whose weights can take the scaling, so that x is a plain slack.
_ENTRYWISE = L1, JointNorm


@pytree
class InverseCovarianceSolution:
    """`precision` (p, p) is symmetric and positive definite, with exact zeros.

    `covariance` (p, p) is the dual's Z, its inverse to the tolerance. `multiplier` (m,) belongs to
    H X = b, and is None without it. In the joint model both matrices are (K, p, p).
    """

    precision: Data = None
    covariance: Data = None
    multiplier: Data = None


def weights_of(penalty: Any) -> Data:
    return penalty.weight if isinstance(penalty, _ENTRYWISE) else penalty.weights


def diagonal_weights(penalty: Any) -> Data:
    """The weight of each diagonal entry's group."""
    if isinstance(penalty, _ENTRYWISE):
        return diagonal_of(penalty.weight)
    labels, xp = diagonal_of(penalty.labels), namespace(penalty.labels, penalty.weights)
    return xp.where(labels < 0, 0, xp.asarray(penalty.weights)[labels])


@pytree
class _WithZeros(Norm):
    """A norm that grows with each |x_i|, on the arrays that vanish on a mask."""

    term: ProxTerm
    zeros: Data
    separable = True

    def value(self, x: Array) -> Array:
        return self.term.value(x)

    def kernel(self, v: Array, step: Array) -> Array:
        return self.term.kernel(jnp.where(self.zeros, 0, v), step)

    def recession(self, direction: Array) -> tuple[Array, Data]:
        return self.term.recession(jnp.where(self.zeros, 0, direction))


@pytree
class _SmoothLogDet(SmoothTerm):
    """g(Z) = -log det Z, with the majorizer xi I."""

    traits = Traits(flat=False, quadratic=False, trusted=False)

    def value(self, x: Array) -> Array:
        return -log_determinant(x)

    def majorize(self, direction: Array) -> Array:
        return FIRST_XI * direction

    def majorizer_diagonal(self, like: Array) -> Array:
        return jnp.full_like(like, FIRST_XI)

    def recession(self, direction: Array) -> tuple[Data, Array]:
        return 0.0, jnp.zeros_like(direction)


@pytree
class LogDetDual(Model):
    """`InverseCovariance` once read."""

    S: Data
    penalty: Any
    zeros: Data
    H: Combination | None
    b: Data
    majorized: bool = static()
    scaled: bool = static()
    solved_through_dual = True

    def unscaled(self) -> "LogDetDual":
        return dataclasses.replace(self, scaled=False)

    def advice(self) -> str:
        share = float(np.max(weights_of(self.penalty), initial=0) / np.max(diagonal_of(self.S)))
        if not 0 < share < epsilon(self.S) ** 0.4:
            return ""
        return (
            f"alpha is only {share:.0e} of the largest variance. If S is singular, the precision "
            "is then too ill-conditioned to find: standardise the data, or raise alpha."
        )

    def form(self) -> Form:
        factor = self._factor()
        c = factor * self.S
        penalty, A = self.penalty, cast(Operator, Diagonal(factor))
        if isinstance(penalty, _ENTRYWISE):
            penalty, A = jax.tree.map(lambda weight: factor * weight, penalty), Identity()
        blocks: list[Any] = [(A, c.shape, None)]
        if self.H is not None:
            H = dataclasses.replace(self.H, factor=factor)
            blocks.append((H, self.b.shape, Linear(-self.b)))
        penalty = penalty if self.zeros is None else _WithZeros(penalty, self.zeros)
        ball = LInfBall(penalty.weight) if isinstance(penalty, L1) else Conjugate(penalty)
        x = side(*blocks, prox=ball)
        y = slack(NegLogDet() if c.ndim == 2 else StackedLogDet(len(c)), c)
        if self.majorized:
            block = y.operators[0], c.shape, _SmoothLogDet()
            y = side(block, prox=PositiveDefinite(epsilon(c) ** 0.4))
        every = 4 if self.scaled else 1
        unit = self.scaled and self.H is None and not self.majorized
        return Form(
            x,
            y,
            c,
            1.0,
            unit_log_det=unit,
            bounded=self.H is None,  # A diagonal X then meets the constraints.
            extrapolates=not self.majorized,
            check_every=every,
        )

    def cold_start(self, form: Form) -> Coordinates:
        identity = jnp.eye(self.S.shape[-1], dtype=self.S.dtype) + jnp.zeros_like(self.S)
        return form.zeros(form.x), (identity,), identity

    def start(self, form: Form, solution: InverseCovarianceSolution) -> Coordinates:
        factor, X = self._factor(), symmetric_part(solution.precision)
        Z = given_or_inverse(solution.covariance, X)
        V, u = self.S - Z, () if self.H is None else (solution.multiplier,)
        if self.H is not None:
            V -= self.H.apply(solution.multiplier)
        return (self._in_x() * V, *u), (factor * Z,), X / factor

    def misfit(self, form: Form, start: Coordinates) -> Data:
        return misfit_of(start[1][0]) if self.scaled else 1.0

    def solution(self, form: Form, state: State) -> InverseCovarianceSolution:
        covariance = symmetric_part(state.y.blocks[0]) / self._factor()
        multiplier = None if self.H is None else state.x.blocks[1]
        return InverseCovarianceSolution(self._precision(state), covariance, multiplier)

    def objective(self, form: Form, state: State) -> Array:
        return self._cost(self._precision(state))

    def assess(self, form: Form, state: State, of_form: Quality) -> Quality:
        X, factor = -self._in_x() * state.x.subgradient, self._factor()
        dual_objective = dual_value(state.y.blocks[0], factor)
        primal: Data = 0.0
        if self.H is not None:
            primal = relative(self.H.adjoint(X) - self.b, self.b)
            dual_objective += inner(self.b, state.x.blocks[1])
        dual = relative((state.x.image + state.y.image - form.c) / factor, self.S)
        # While the sparse iterate is not positive definite, its objective is infinite.
        gap = relative_gap(self._cost(X), dual_objective)[0]
        return Quality(primal, dual, jnp.fmin(gap, 1))

    def certificate(self, form: Form, ray: Coordinates) -> Certificate:
        V, u = ray[0] or (jnp.zeros_like(self.S), jnp.zeros(0, self.S.dtype))
        return Certificate((u, V / self._in_x()), self._factor() * ray[2])

    def ray(self, form: Form, certificate: Certificate) -> Coordinates:
        u, V = certificate.multiplier
        x = (self._in_x() * V, u)[: 1 if self.H is None else 2]
        return x, form.zeros(form.y), certificate.direction / self._factor()

    def _factor(self) -> Array:
        return unit_factor(diagonal_of(self.S) + diagonal_weights(self.penalty), self.scaled)

    def _in_x(self) -> Data:
        """x over V."""
        return self._factor() if isinstance(self.penalty, _ENTRYWISE) else 1.0

    def _cost(self, X: Array) -> Array:
        return inner(self.S, X) - log_determinant(X) + self.penalty.value(X)

    def _sparse(self, state: State) -> Array:
        """The iterate that has the zeros."""
        return 0 - self._in_x() * symmetric_part(state.x.subgradient)

    def _precision(self, state: State) -> Array:
        sparse = self._sparse(state)
        return sparse + definite_lift(sparse, self._factor())
