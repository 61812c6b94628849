"""The matrix-free linear solves of implicit differentiation."""

import jax
import jax.numpy as jnp

from ..base.batching import any_member
from ..base.pytrees import Array, epsilon, norm, ratio
from ..operators.spectrum import LinearMap

LONGEST_BASIS = 200
SHORTEST_BASIS = 20
BASIS_ENTRIES = 4_000_000
MOST_RESTARTS = 200


def solve_linear(apply: LinearMap, right: Array) -> Array:
    """Restarted GMRES. NaN, not a wrong answer, if it does not converge."""
    basis = min(right.size, LONGEST_BASIS, max(SHORTEST_BASIS, BASIS_ENTRIES // right.size))
    goal, acceptable = epsilon(right) ** 0.62, epsilon(right) ** 0.38
    size = norm(right)
    unit = ratio(right, size)

    def cycle(carry: tuple) -> tuple:
        answer, residual, going, count = carry
        # JAX's GMRES takes a small residual for a breakdown, so each cycle gets one of norm 1.
        length = norm(residual)
        step = jax.scipy.sparse.linalg.gmres(
            apply,
            jnp.where(going, ratio(residual, length), 0),
            tol=ratio(goal, length, 1),
            restart=basis,
            maxiter=1,
            solve_method="incremental",
        )[0]
        trial = answer + length * step
        rest = unit - apply(trial)
        better = going & (norm(rest) < length)
        going = better & (norm(rest) > goal) & (norm(rest) < 0.999 * length)
        return jnp.where(better, trial, answer), jnp.where(better, rest, residual), going, count + 1

    answer, residual, _, _ = jax.lax.while_loop(
        lambda carry: any_member(carry[2]) & (carry[3] < MOST_RESTARTS),
        cycle,
        (jnp.zeros_like(unit), unit, size > 0, 0),
    )
    return jnp.where(norm(residual) <= acceptable, size * answer, jnp.nan)
