"""Products with a large dense A in float32, for a solve in float64.

Such products are bound by memory, so half the bytes take half the time. Only the change since the
last check is multiplied in float32, and the check's exact product supplies the rest. The error
therefore vanishes with the steps, and no point is judged by an inexact product.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp

from ...base.device import Profile
from ...base.pytrees import Array, max_norm, pytree, ratio
from ...operators.matrices import Dense
from ...operators.operator import AroundOperator, Operator
from ...operators.spectrum import LinearMap
from ...problem.form import Form
from ...problem.state import State
from ..residuals import Forces
from .stage import Adjustment, Check, Stage, Step


@pytree
class _Anchor:
    """A point and a multiplier, each with its exact product."""

    x: Array
    image: Array
    multiplier: Array
    adjoint_term: Array


@pytree
class Float32(Stage):
    """Holds A over its largest entry, in float32."""

    entries: Dense
    scale: Array

    @classmethod
    def of(cls, form: Form, profile: Profile) -> "Float32 | None":
        """The stage, or None if the first block's matrix would gain nothing."""
        A = form.x.operators[0]
        large = isinstance(A, Dense) and A.stored >= profile.float32_from
        return cls.of_matrix(A) if large and form.c.dtype == "float64" else None

    @classmethod
    def of_matrix(cls, A: Any) -> "Float32":
        scale = max_norm(A.matrix)
        return cls(Dense((A.matrix * ratio(1, scale)).astype(jnp.float32)), scale)

    def linear(self, form: Form) -> Form:
        """The form with this matrix in the place of A, for estimates."""
        x, z = form.zeros(form.x)[0], jnp.zeros_like(form.c)
        return self._within(form, _Anchor(x, z, z, x))

    def about(self, x: Array, image: Array, multiplier: Array, adjoint_term: Array) -> Operator:
        """What stands in for A near a point and a multiplier, given their exact products."""
        return _Anchored(self.entries, self.scale, _Anchor(x, image, multiplier, adjoint_term))

    def init(self, step: Step, state: State) -> _Anchor:
        forces = Forces.on(step.form.x, state.x, state.z)
        return _Anchor(
            state.x.blocks[0], state.x.images[0], forces.multiplier, forces.adjoint_terms[0]
        )

    def wrap(self, step: Step, memory: _Anchor) -> Step:
        return dataclasses.replace(step, form=self._within(step.form, memory))

    def update(
        self, check: Check, going_on: Adjustment, memory: _Anchor
    ) -> tuple[Adjustment, _Anchor]:
        return going_on, self.init(check.step, check.state)

    def _within(self, form: Form, anchor: _Anchor) -> Form:
        operators = _Anchored(self.entries, self.scale, anchor), *form.x.operators[1:]
        return dataclasses.replace(form, x=dataclasses.replace(form.x, operators=operators))


@pytree
class _Anchored(AroundOperator):
    """The affine map that stands in for A near an anchor."""

    operator: Operator
    scale: Array
    anchor: _Anchor

    def apply(self, x: Array) -> Array:
        return self.anchor.image + self._product(self.operator.apply, x - self.anchor.x)

    def adjoint(self, y: Array) -> Array:
        change = y - self.anchor.multiplier
        return self.anchor.adjoint_term + self._product(self.operator.adjoint, change)

    def _product(self, multiply: LinearMap, change: Array) -> Array:
        size = max_norm(change)  # Normalised, so that float32's range is no limit.
        product = multiply(ratio(change, size).astype(jnp.float32))
        return self.scale * size * product.astype(change.dtype)
