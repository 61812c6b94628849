"""Lowering the majorizers that backtracking has raised, since f may be flatter here."""

import dataclasses

import jax.numpy as jnp

from ..base.pytrees import pytree
from ..problem.form import Form
from .stage import Check, Review, Stage

RELAXATION = 4.0
LEAST_STIFFNESS = 1e-12


@pytree
class Relaxation(Stage):
    """Acts at each milestone. A majorizer that the user gave is never undercut."""

    @classmethod
    def of(cls, form: Form) -> "Relaxation | None":
        """None if no side backtracks."""
        return None if all(side.traits.trusted for side in form.sides) else cls()

    def review(self, check: Check, review: Review, own: None) -> tuple[Review, None]:
        stiffnesses, restart = [], review.restart
        for side, at in zip(check.step.form.sides, review.state.variables, strict=True):
            stiffness = at.stiffness
            if not side.traits.trusted:
                floor = 1.0 if side.traits.complete else LEAST_STIFFNESS
                lowered = jnp.maximum(stiffness / RELAXATION, floor)
                stiffness = jnp.where(check.at_milestone, lowered, stiffness)
                restart |= stiffness != at.stiffness
            stiffnesses.append(stiffness)
        state = review.state.with_stiffness(*stiffnesses)
        return dataclasses.replace(review, state=state, restart=restart), own
