"""Restarted Halpern iteration with reflection."""

import jax
import jax.numpy as jnp
import optax

from ..base.pytrees import Array, Tree, inner, pytree, select, static
from .fixed_point import Accelerator

# Restart when the residual has fallen this far, or this far and is rising again, or when the
# current run is this share of all iterations.
SUFFICIENT_DECAY = 0.2
NECESSARY_DECAY = 0.8
LONGEST_RUN = 0.3


@pytree
class Halpern(Accelerator):
    """w+ = (anchor + (k + 1) R(w)) / (k + 2), where R over-relaxes (17) at rho = 1."""

    age: Array  # proposals since the restart
    proposed: Tree
    anchor: Tree
    first_norm: Array
    last_norm: Array
    reflection: float = static()

    @classmethod
    def start(cls, like: Tree, quadratic: bool) -> "Halpern":
        # With a majorized term the map is only 2/3-averaged, so a full reflection may expand.
        zeros, zero = optax.tree.zeros_like(like), jnp.zeros((), jax.tree.leaves(like)[0].dtype)
        return cls(jnp.zeros((), jnp.int32), zeros, zeros, zero, zero, 2.0 if quadratic else 1.5)

    def propose(self, output: Tree, metric: Tree, count: Array) -> tuple[Tree, "Halpern"]:
        residual = optax.tree.sub(output, self.proposed)
        size = jnp.sqrt(abs(inner(residual, residual, metric)))
        first = jnp.where(self.age == 1, size, self.first_norm)
        rising = (size <= NECESSARY_DECAY * first) & (size > self.last_norm)
        due = (size <= SUFFICIENT_DECAY * first) | rising | (self.age > LONGEST_RUN * count)
        restart = (self.age == 0) | ((self.age > 1) & due) | ~(size <= 2 * first)
        share = 1 / (self.age + 1).astype(size.dtype)
        pulled = jax.tree.map(
            lambda anchor, w, r: share * anchor + (1 - share) * (w + self.reflection * r),
            self.anchor,
            self.proposed,
            residual,
        )
        proposed, anchor = select(restart, (output, output), (pulled, self.anchor))
        age = jnp.where(restart, 1, self.age + 1)
        return proposed, Halpern(age, proposed, anchor, first, size, self.reflection)
