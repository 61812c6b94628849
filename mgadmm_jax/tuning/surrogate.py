"""One eigendecomposition for several iterations, where q is a function of eigenvalues.

Between checks the y-step uses the second-order expansion of q. At a check the last y-step is made
again with q itself, which gives the point to judge and the next expansion. Where the expansion
predicts that step badly, the checks come closer together, down to one in every iteration.
"""

import dataclasses

import jax.numpy as jnp

from ..base.batching import batch_max
from ..base.pytrees import Array, norm, pytree
from ..iteration.updates import Scheme
from ..problem.form import Form, State
from ..prox.expansion import Expansion

# Below this order, an eigendecomposition costs no more than the rest of an iteration.
SMALLEST_ORDER = 64
LONGEST_RUN = 12
# A run doubles or halves if the expansion's error, over the distance moved, is beyond these.
ACCURATE = 0.15
INACCURATE = 0.4


@pytree
class Surrogate:
    """The expansion, and for how many iterations it is trusted."""

    expansion: Expansion
    run: Array

    @classmethod
    def start(cls, form: Form) -> "Surrogate | None":
        """None if q has no expansion, or would gain nothing from one."""
        y = form.y
        if not (y.is_slack and y.traits.flat and hasattr(y.prox, "expansion")):
            return None
        if len(form.c) < SMALLEST_ORDER or jnp.ndim(y.operators[0].diagonal):
            return None
        return cls(Expansion.blank(form.c), jnp.ones((), jnp.int32))

    def within(self, form: Form) -> Form:
        return dataclasses.replace(form, y=dataclasses.replace(form.y, prox=self.expansion))

    def corrected(
        self, form: Form, scheme: Scheme, state: State, sigma: Array
    ) -> tuple["Surrogate", State]:
        """The next surrogate, and the state after an exact y-step in place of the last one."""
        step = 1 / scheme.y_metrics[0].entries(state.y.stiffness, sigma)  # type: ignore[attr-defined]
        predicted = state.y.blocks[0]
        exact = form.y.prox.expansion(predicted + step * state.y.subgradient, step)  # type: ignore[attr-defined]
        y = dataclasses.replace(
            state.y,
            blocks=(exact.point,),
            images=form.y.images((exact.point,)),
            subgradient=exact.subgradient,
        )
        z = state.z + sigma * scheme.weights * (y.image - state.y.image)
        moved = norm(exact.point - self.expansion.point) + step * norm(
            exact.subgradient - self.expansion.subgradient
        )
        error = norm(exact.point - predicted)
        run = jnp.where(error > INACCURATE * moved, self.run // 2, self.run)
        run = jnp.where(error > ACCURATE * moved, run, 2 * run)
        return Surrogate(exact, -batch_max(-jnp.clip(run, 1, LONGEST_RUN))), State(state.x, y, z)
