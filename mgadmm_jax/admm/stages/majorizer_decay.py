"""Lowering the majorizers that backtracking has raised, since f may be flatter here."""

import dataclasses

import jax.numpy as jnp

from ...base.pytrees import pytree
from ...problem.form import Form
from .stage import Adjustment, Check, Stage

DECAY = 4.0
LEAST_SCALE = 1e-12


@pytree
class MajorizerDecay(Stage):
    """Acts when an update is due. A majorizer that the user gave is never undercut."""

    @classmethod
    def of(cls, form: Form) -> "MajorizerDecay | None":
        """The stage, or None if no side backtracks."""
        return None if all(side.traits.trusted for side in form.sides) else cls()

    def update(self, check: Check, going_on: Adjustment, memory: None) -> tuple[Adjustment, None]:
        scales, restart = [], going_on.restart
        for side, at in zip(check.step.form.sides, going_on.state.variables, strict=True):
            majorizer_scale = at.majorizer_scale
            if not side.traits.trusted:
                floor = 1.0 if side.traits.complete else LEAST_SCALE
                lowered = jnp.maximum(majorizer_scale / DECAY, floor)
                majorizer_scale = jnp.where(check.update_is_due, lowered, majorizer_scale)
                restart |= majorizer_scale != at.majorizer_scale
            scales.append(majorizer_scale)
        state = going_on.state.with_majorizer_scales(*scales)
        return dataclasses.replace(going_on, state=state, restart=restart), memory
