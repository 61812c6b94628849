"""Lowering the majorizers that backtracking has raised, since f may be flatter here."""

import dataclasses

import jax.numpy as jnp

from ...base.pytrees import pytree
from ...problem.form import Form
from .stage import Check, Review, Stage

DECAY = 4.0
LEAST_SCALE = 1e-12


@pytree
class MajorizerDecay(Stage):
    """Acts when an update is due. A majorizer that the user gave is never undercut."""

    @classmethod
    def of(cls, form: Form) -> "MajorizerDecay | None":
        """None if no side backtracks."""
        return None if all(side.traits.trusted for side in form.sides) else cls()

    def review(self, check: Check, review: Review, memory: None) -> tuple[Review, None]:
        scales, restart = [], review.restart
        for side, at in zip(check.step.form.sides, review.state.variables, strict=True):
            majorizer_scale = at.majorizer_scale
            if not side.traits.trusted:
                floor = 1.0 if side.traits.complete else LEAST_SCALE
                lowered = jnp.maximum(majorizer_scale / DECAY, floor)
                majorizer_scale = jnp.where(check.update_is_due, lowered, majorizer_scale)
                restart |= majorizer_scale != at.majorizer_scale
            scales.append(majorizer_scale)
        state = review.state.with_majorizer_scales(*scales)
        return dataclasses.replace(review, state=state, restart=restart), memory
