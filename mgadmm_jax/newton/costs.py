"""Units for Newton's method in which a cost that the solution avoids is of ordinary size."""

import dataclasses

import jax.numpy as jnp

from ..admm.residuals import forces_at, typical_force
from ..admm.setup import Setup
from ..base.batching import when
from ..base.pytrees import Array, epsilon, ratio
from ..base.reductions import maxima, norms, squares
from ..problem.state import State
from ..prox.term import Zero
from ..prox.thresholds import shrink
from .standard import Standard, Units

# A cost is huge from this power of the machine precision on, in units of the typical one.
HUGE = -0.25
# While the constraint is violated, a scaled entry up to this many violations may be zero.
UNCERTAIN = 10
MANY_COSTS = 1200
LOW_SHARE = 0.02

Start = tuple[Units, Array, tuple[Array, Array, Array]]


def balanced_start(problem: Standard, units: Units, setup: Setup, state: State) -> Start:
    """The units, the size of the cost's gradient in them, and the first u, y and z.

    A closed route or an exact penalty would set the size of every multiplier, and the other costs
    would drown in their rounding. So its variable and its bound are rescaled, and z starts afresh.
    """
    (u, y, z), K, c, form = problem.point(state), problem.K, problem.form.c, problem.original
    if not z.size or setup.least_cost is None:
        return units, setup.unit, (u, y, z)
    roots, forces = jnp.sqrt(units.columns), forces_at(form, state)
    gradients = [part.ravel() for on in forces[: len(problem.sides)] for part in on.gradients]
    costs = jnp.concatenate(gradients) / roots
    margin = UNCERTAIN * jnp.sqrt(maxima(squares(K.apply(u) + problem.B * y - c, units.rows))[0])
    typical = typical_force(form, state, setup.scaling, forces, setup.least_cost, margin)
    if not isinstance(form.x.prox, Zero) and costs.size > MANY_COSTS:
        # Linearised steps may not have shown yet what is incurred, and the least of many is tiny.
        sizes = jnp.where(costs == 0, jnp.nan, abs(costs))
        typical = jnp.fmax(typical, jnp.nanquantile(sizes, LOW_SHARE, method="lower"))
    excess = jnp.maximum(abs(costs) / typical, 1)

    def rescaled() -> Start:
        columns = units.columns * excess**2
        shares = ratio(K.row_squares(1 / units.columns), K.row_squares(1 / columns), 1)
        rows = units.rows * problem.h.supported_metric(shares, jnp.min)
        start = jnp.where(excess > 1, shrink(u, margin / roots), u)
        point = start, problem.split(K.apply(start) - c, rows)[0], jnp.zeros_like(z)
        (unit,) = norms(costs / excess)
        return dataclasses.replace(units, rows=rows, columns=columns), unit, point

    huge = maxima(excess)[0] > epsilon(u) ** HUGE
    return when(huge, rescaled, (units, setup.unit, (u, y, z)))
