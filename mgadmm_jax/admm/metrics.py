"""Ways to solve one block's subproblem, each a choice of the operator P in (17).

A step is x+ = argmin p(x) + <gradient, x - x_k> + |x - x_k|_P^2 / 2. Its fixed points do not depend
on P, so an error in P or in its inverse costs speed and never accuracy. Every metric has the form
P = scale M0 + sigma M1, and is built once: a new sigma or scale needs no new set-up.
"""

import jax
import jax.numpy as jnp

from ..base.pytrees import Array, Data, Tree, pytree, static
from ..linsys.dense import Pencil
from ..linsys.system import Factor, Majorizer, System
from ..operators.operator import Operator
from ..problem.form import Block
from ..problem.state import Variable
from ..prox.term import Zero


class Metric:
    """The operator P of one block."""

    @property
    def exact(self) -> bool:
        """Whether S = 0, or nearly: the step then forgets x_k if f is quadratic."""
        return True

    def solve(self, block: Block, gradient: Array, majorizer_scale: Array, sigma: Array) -> Array:
        """P^-1 gradient."""
        raise NotImplementedError

    def step(
        self, block: Block, x: Array, gradient: Array, scale: Array, sigma: Array, last: Tree
    ) -> tuple[Array, Array, Tree]:
        """The minimiser, the subgradient of p that proves it so, and any subspaces of the prox."""
        return x - self.solve(block, gradient, scale, sigma), jnp.zeros_like(x), None


@pytree
class SlackMetric(Metric):
    """P = sigma W A^2, for a side that is a prox term alone. Its step forgets x_k."""

    def minimiser(
        self, block: Block, centre: Variable, linear: Array, penalty: Array, last: Tree
    ) -> Variable:
        """The minimiser of p(x) + <linear, A x> + |A x|_penalty^2 / 2."""
        x, slope, found = _prox_step(block, *self.target(block, linear, penalty), last)
        return Variable((x,), block.side.images((x,)), slope, centre.majorizer_scale, found)

    def target(self, block: Block, linear: Array, penalty: Array) -> tuple[Array, Array]:
        """The argument of the prox, and the inverse of its step."""
        entries = penalty * block.operator.diagonal**2
        return -block.operator.adjoint(linear) / entries, entries


@pytree
class DiagonalMetric(Metric):
    """A diagonal P, for one prox. It is the subproblem's own Hessian or a bound on it."""

    curvature: Array
    coupling: Array
    is_hessian: bool = static()

    @property
    def exact(self) -> bool:
        return self.is_hessian

    def entries(self, majorizer_scale: Array, sigma: Array) -> Array:
        return majorizer_scale * self.curvature + sigma * self.coupling

    def solve(self, block: Block, gradient: Array, majorizer_scale: Array, sigma: Array) -> Array:
        return gradient / self.entries(majorizer_scale, sigma)

    def step(
        self, block: Block, x: Array, gradient: Array, scale: Array, sigma: Array, last: Tree
    ) -> tuple[Array, Array, Tree]:
        if isinstance(block.prox, Zero):
            return super().step(block, x, gradient, scale, sigma, last)
        entries = self.entries(scale, sigma)
        return _prox_step(block, x - gradient / entries, entries, last)


@pytree
class SolverMetric(Metric):
    """The subproblem's Hessian or a bound on it, which a `LinearSolver` inverts.

    Conjugate gradients do so relative to the gradient at x_k, so their error vanishes too.
    """

    factor: Factor | None  # None if a stage supplies it
    is_hessian: bool = static(default=True)
    # What a solver needs for products with the matrix, if it makes any.
    weights: Data = None
    ridge: Data = None
    diagonal: Data = None  # of the majorizer
    S: Operator | None = None
    in_rows: bool = static(default=False)  # whether a stage's factor will be in the rows

    @property
    def exact(self) -> bool:
        return self.is_hessian

    def solve(self, block: Block, gradient: Array, majorizer_scale: Array, sigma: Array) -> Array:
        assert self.factor is not None
        majorizer = Majorizer(block, self.diagonal, S=self.S)
        weights, ridge = (1.0, 0.0) if self.weights is None else (self.weights, self.ridge)
        system = System.with_diagonal(majorizer, weights, ridge)
        return self.factor.solve(system, gradient, majorizer_scale, sigma)


def factor_of(metric: Metric) -> Factor | None:
    return metric.factor if isinstance(metric, SolverMetric) else None


def is_dense(metric: Metric) -> bool:
    """Whether it has a dense basis, or will get one from a stage."""
    return isinstance(factor_of(metric), Pencil) or (is_deferred(metric) and not metric.in_rows)  # type: ignore[attr-defined]


def is_deferred(metric: Metric) -> bool:
    return isinstance(metric, SolverMetric) and metric.factor is None


def _prox_step(
    block: Block, target: Array, entries: Array, last: Tree
) -> tuple[Array, Array, Tree]:
    # One stored copy of the target: fused twice, it may round twice and spoil exact zeros.
    target = jax.lax.optimization_barrier(target)
    if jax.tree.leaves(last):
        moved, last = block.prox.kernel_near(target, 1 / entries, last)
    else:
        moved = block.prox.kernel(target, 1 / entries)
    return moved, (target - moved) * entries, last
