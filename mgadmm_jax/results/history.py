"""The record of a run, in a fixed number of slots however long it is."""

import functools

import jax
import jax.numpy as jnp

from ..base.pytrees import Array, Data, pytree

SLOTS = 128
# The first checks get a slot each. Later ones share slots, this many for each doubling.
DENSE_SLOTS = 56
SLOTS_PER_DOUBLING = 8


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

    iterations: Array
    values: Array

    @classmethod
    def empty(cls, dtype: Data) -> "Log":
        return cls(jnp.zeros(SLOTS, jnp.int32), jnp.zeros((SLOTS, 3), dtype))

    def recorded(self, check: Array, iteration: Array, values: Array) -> "Log":
        """With the record of the check of this number, counted from zero."""
        write = functools.partial(jax.lax.dynamic_update_index_in_dim, index=_slot(check), axis=0)
        return Log(write(self.iterations, iteration), write(self.values, values))

    def history(self, last_iteration: Array, last_values: Array) -> History:
        """With the last record in all unused slots."""
        used = self.iterations > 0
        columns = (jnp.where(used, self.values[:, k], last_values[k]) for k in range(3))
        return History(jnp.where(used, self.iterations, last_iteration), *columns)


def _slot(check: Array) -> Array:
    doublings = jnp.log2(jnp.maximum(check.astype(jnp.float32) / DENSE_SLOTS, 1))
    late = (SLOTS_PER_DOUBLING * doublings).astype(jnp.int32)
    return jnp.minimum(jnp.minimum(check, DENSE_SLOTS) + late, SLOTS - 1)
