"""An x-step by a fixed number of Chebyshev steps: products alone, with no sum and no test.

Unlike truncated conjugate gradients it is linear, and its P bounds the subproblem's Hessian. So it
is one more proximal term, for which the convergence theorem holds.
"""

import math

import jax
import numpy as np

from ..base.pytrees import Array, Data, pytree
from ..problem.form import Block
from .metrics import DiagonalMetric, Metric

STEPS = 8
# The step is nearly exact for eigenvalues down to this share of the diagonal bound.
LOWEST = 0.035


def _coefficients() -> tuple[float, np.ndarray, float]:
    """The first step's length, the later steps' momenta and lengths, and the overshoot."""
    centre, radius = (1 + LOWEST) / 2, (1 - LOWEST) / 2
    rho, later = radius / centre, []
    for _ in range(STEPS - 1):
        following = 1 / (2 * centre / radius - rho)
        later.append((following * rho, 2 * following / radius))
        rho = following
    return 1 / centre, np.array(later), 1 + 1 / math.cosh(STEPS * math.acosh(centre / radius))


@pytree
class PolynomialMetric(Metric):
    """P^-1 is a polynomial in the Hessian, preconditioned by a diagonal that bounds it."""

    bound: DiagonalMetric
    weights: Data

    exact = False

    def solve(self, block: Block, gradient: Array, majorizer_scale: Array, sigma: Array) -> Array:
        entries, (first, later, overshoot) = (
            self.bound.entries(majorizer_scale, sigma),
            _coefficients(),
        )

        def step(carried: tuple[Array, Array], factors: Data) -> tuple[tuple[Array, Array], None]:
            d, move = carried
            image = majorizer_scale * block.curvature(d) + sigma * block.coupling(d, self.weights)
            move = factors[0] * move + factors[1] * (gradient - image) / entries
            return (d + move, move), None

        move = first * gradient / entries
        return jax.lax.scan(step, (move, move), later.astype(move.dtype))[0][0] / overshoot
