"""Restarted Halpern iteration with reflection."""

import jax
import jax.numpy as jnp
import optax

from ...base.pytrees import Array, Tree, inner, pytree, select, static
from ...problem.form import Form
from .fixed_point import Accelerator, Evaluation

# Restart when the residual has fallen this far, or this far and is rising again, or when the
# current run is this share of all iterations.
SUFFICIENT_DECAY = 0.2
NECESSARY_DECAY = 0.8
LONGEST_RUN = 0.3


@pytree
class _History:
    anchor: Tree
    first_norm: Array
    last_norm: Array


@pytree
class Halpern(Accelerator):
    """w+ = (anchor + (k + 1) R(w)) / (k + 2), where R over-relaxes (17) at rho = 1."""

    reflection: float = static()
    rho = 1.0

    @classmethod
    def of(cls, form: Form) -> "Halpern":
        # With a majorized term the map is only 2/3-averaged, so a full reflection may expand.
        return cls(2.0 if form.x.traits.quadratic and form.y.traits.quadratic else 1.5)

    def blank(self, like: Tree) -> _History:
        zero = jnp.zeros((), jax.tree.leaves(like)[0].dtype)
        return _History(like, zero, zero)

    def propose(self, at: Evaluation, history: _History) -> tuple[Tree, Array, _History]:
        size = jnp.sqrt(abs(inner(at.residual, at.residual, at.metric)))
        first = jnp.where(at.age == 1, size, history.first_norm)
        rising = (size <= NECESSARY_DECAY * first) & (size > history.last_norm)
        long = at.age.astype(size.dtype) > LONGEST_RUN * at.count.astype(size.dtype)
        due = (size <= SUFFICIENT_DECAY * first) | rising | long
        restart = (at.age == 0) | ((at.age > 1) & due) | ~(size <= 2 * first)
        share = 1 / (at.age + 1).astype(size.dtype)
        reflected = optax.tree.add_scale(at.output, self.reflection - 1, at.residual)
        averaged = jax.tree.map(lambda a, w: share * a + (1 - share) * w, history.anchor, reflected)
        proposed, anchor = select(restart, (at.output, at.output), (averaged, history.anchor))
        return proposed, jnp.where(restart, 1, at.age + 1), _History(anchor, first, size)
