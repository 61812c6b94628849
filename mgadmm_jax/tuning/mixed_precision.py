"""Products with a large dense A in float32, for a solve in float64.

Such products are bound by memory, so half the bytes take half the time. Only the change since the
last check is multiplied in float32, and the check's exact product supplies the rest. The error
therefore vanishes with the steps, and no point is judged by an inexact product.
"""

import dataclasses

import jax.numpy as jnp

from ..base.pytrees import Array, Shape, max_norm, pytree, ratio
from ..operators.matrices import Dense
from ..operators.operator import Operator
from ..problem.form import Form, State

# A smaller matrix stays in the processor's cache, where precision makes little difference.
SMALLEST_WORTHWHILE = 150_000


@pytree
class Anchor:
    """A point and a multiplier, each with its exact product."""

    x: Array
    image: Array
    multiplier: Array
    pull: Array

    @classmethod
    def origin(cls, form: Form) -> "Anchor":
        x, z = form.zeros(form.x)[0], jnp.zeros_like(form.c)
        return cls(x, z, z, x)


@pytree
class CoarseMatrix(Operator):
    """A over its largest entry, in float32. About an anchor it is affine, and stands in for A."""

    entries: Dense
    scale: Array
    anchor: Anchor

    @classmethod
    def of(cls, form: Form) -> "CoarseMatrix | None":
        """None if the first block's matrix would gain nothing."""
        A = form.x.operators[0]
        if not isinstance(A, Dense) or A.stored < SMALLEST_WORTHWHILE or form.c.dtype != "float64":
            return None
        scale = max_norm(A.matrix)
        entries = Dense((A.matrix * ratio(1, scale)).astype(jnp.float32))
        return cls(entries, scale, Anchor.origin(form))

    def apply(self, x: Array) -> Array:
        return self.anchor.image + self._product("apply", x - self.anchor.x)

    def adjoint(self, y: Array) -> Array:
        return self.anchor.pull + self._product("adjoint", y - self.anchor.multiplier)

    def domain(self, image: Shape | None) -> Shape:
        return self.entries.domain(image)

    def image(self, domain: Shape) -> Shape | None:
        return self.entries.image(domain)

    def within(self, form: Form, anchor: Anchor) -> Form:
        """The form in which this matrix, about the anchor, takes the place of A."""
        operators = dataclasses.replace(self, anchor=anchor), *form.x.operators[1:]
        return dataclasses.replace(form, x=dataclasses.replace(form.x, operators=operators))

    def _product(self, method: str, change: Array) -> Array:
        size = max_norm(change)  # Normalised, so that float32's range is no limit.
        product = getattr(self.entries, method)(ratio(change, size).astype(jnp.float32))
        return self.scale * size * product.astype(change.dtype)


def anchored(form: Form, state: State) -> tuple[State, Anchor]:
    """The state with an exact image, and the anchor there. The check needs both products anyway."""
    A, x = form.x.operators[0], state.x.blocks[0]
    exact = dataclasses.replace(state.x, images=(A.apply(x), *state.x.images[1:]))
    multiplier = state.z + form.x.gradients(exact.blocks, exact.image)[1]
    anchor = Anchor(x, exact.images[0], multiplier, A.adjoint(multiplier))
    return dataclasses.replace(state, x=exact), anchor
