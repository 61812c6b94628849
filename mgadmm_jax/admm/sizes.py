"""The size against which each row of A x + s = b is judged by itself.

One norm over all rows lets a large row hide a small one. A row's own terms are no measure either,
where they vanish at the solution. So each variable gets a reach: its size, or if that is larger,
the least change in it that some row with a constant would notice.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from ..base.pytrees import Array, epsilon, ratio, total
from ..base.reductions import maxima
from ..operators.operator import Operator
from ..operators.spectrum import probe

# The least reach over the largest variable, as a power of the machine precision.
LEAST_REACH = 0.45


def reach_of(A: Operator, x: Array, constants: Array, bounds: Sequence[Array] = ()) -> Array:
    """The size of each variable, which is never zero. `bounds` on x count as rows."""
    noticing = ratio(constants != 0, A.row_squares(x * x) + constants**2)
    top = 1 + maxima(abs(x))[0]
    own = (ratio(bound != 0, x * x + bound**2) for bound in bounds)
    noticed = jax.lax.rsqrt(total([A.column_squares(noticing), *own]))
    return jnp.maximum(abs(x), jnp.clip(noticed, epsilon(x) ** LEAST_REACH * top, top))


def typical_image(A: Operator, reach: Array) -> Array:
    """A x for an x of about this reach. Its entries vary, so that they seldom cancel."""
    return A.apply(reach * (1 + probe(reach) / 2))


def row_sizes(A: Operator, reach: Array, constants: Array) -> Array:
    """Zero for a row of zeros, which the norms alone judge."""
    squares = A.row_squares(reach * reach)
    return jnp.where(squares > 0, jnp.sqrt(squares + constants**2), 0)
