"""The record of a run, in a fixed number of slots however long it is."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import namespace
from ..base.pytrees import Array, Data, pytree, rough_log2

SLOTS = 128
# The first checks get a slot each. Later ones share slots, eight for each doubling.
DENSE_SLOTS = 64
_FIRST_SHARED = int(np.float32(DENSE_SLOTS).view(np.int32)) >> 20


@pytree
class History:
    """Residuals and sigma at up to 128 iterations, which thin out as a run gets long.

    Each field has shape (128,). Slots that a run did not need repeat its last record.
    """

    iteration: Array
    primal_residual: Array
    dual_residual: Array
    sigma: Array


@pytree
class Log:
    """A history while it is being written: a row of `values` holds the other three fields."""

    iterations: Data
    values: Data

    @classmethod
    def empty(cls, dtype: Data) -> "Log":
        return cls(np.zeros(SLOTS, np.int32), np.zeros((SLOTS, 3), dtype))

    def recorded(self, check: Array, iteration: Array, values: Array) -> "Log":
        """The log with the record of the check of this number, counted from zero."""
        write = functools.partial(
            jax.lax.dynamic_update_index_in_dim,
            index=_slot(check),
            axis=0,
            allow_negative_indices=False,
        )
        return Log(write(self.iterations, iteration), write(self.values, values))

    def history(self, last_iteration: Array, last_values: tuple) -> History:
        """The history, with the last record in all unused slots."""
        used, xp = self.iterations > 0, namespace(self.iterations)
        columns = (xp.where(used, self.values[:, k], last_values[k]) for k in range(3))
        return History(xp.where(used, self.iterations, last_iteration), *columns)


def _slot(check: Array) -> Array:
    late = DENSE_SLOTS + rough_log2(check, 3) - _FIRST_SHARED
    return jnp.where(check < DENSE_SLOTS, check, jnp.minimum(late, SLOTS - 1))
