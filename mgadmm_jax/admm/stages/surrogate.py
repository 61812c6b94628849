"""One eigendecomposition for several iterations, where q is a function of eigenvalues.

Within a stride the y-step uses the second-order expansion of q. The step before a check uses q
itself, and its decomposition gives the next expansion. Where the expansion predicts that step
badly, the checks come closer together, down to one in every iteration.
"""

import dataclasses

import jax.numpy as jnp

from ...base.batching import batch_min
from ...base.pytrees import Array, pytree
from ...base.reductions import norms
from ...problem.form import Block, Form
from ...problem.state import State, Variable
from ...prox.expansion import Expansion
from ..metrics import SlackMetric
from .stage import Check, Review, Stage, Step

# Below this order, an eigendecomposition costs no more than the rest of an iteration.
SMALLEST_ORDER = 64
MOST_STRIDES = 4
# The strides double or halve if the expansion's error, over the distance moved, is beyond these.
ACCURATE = 0.15
INACCURATE = 0.4


@pytree
class _Trust:
    expansion: Expansion
    strides: Array


@pytree
class Surrogate(Stage):
    """Stands in for a term that has an `expansion` method."""

    needs_a_check = True

    @classmethod
    def of(cls, form: Form) -> "Surrogate | None":
        """None if q has no expansion, or would gain nothing from one."""
        if not hasattr(form.y.prox, "expansion") or len(form.c) < SMALLEST_ORDER:
            return None
        return cls() if form.y.is_bare and not jnp.ndim(form.y.operators[0].diagonal) else None

    def init(self, step: Step, state: State) -> _Trust:
        return _Trust(Expansion.blank(step.form.c), jnp.zeros((), jnp.int32))

    def wrap(self, step: Step, memory: _Trust) -> Step:
        form = dataclasses.replace(
            step.form, y=dataclasses.replace(step.form.y, prox=memory.expansion)
        )
        scheme = dataclasses.replace(step.scheme, y_metrics=(_Expanding(),))
        return dataclasses.replace(step, form=form, scheme=scheme)

    def review(self, check: Check, review: Review, memory: _Trust) -> tuple[Review, _Trust]:
        old, new = memory.expansion, check.state.y.byproduct
        predicted = old.kernel(new.point + new.step * new.subgradient, new.step)
        error, moved, turned = norms(
            new.point - predicted, new.point - old.point, new.subgradient - old.subgradient
        )
        distance = moved + new.step * turned
        strides = jnp.where(error > INACCURATE * distance, memory.strides // 2, memory.strides)
        strides = jnp.where(
            error > ACCURATE * distance, strides, jnp.clip(2 * strides, 1, MOST_STRIDES)
        )
        strides = batch_min(strides)
        return dataclasses.replace(review, strides=strides), _Trust(new, strides)


@pytree
class _Expanding(SlackMetric):
    """An exact step that keeps its decomposition."""

    def minimiser(self, block: Block, centre: Variable, linear: Array, penalty: Array) -> Variable:
        if isinstance(block.prox, Expansion):
            return super().minimiser(block, centre, linear, penalty)
        target, entries = self.target(block, linear, penalty)
        exact = block.prox.expansion(target, 1 / entries)  # type: ignore[attr-defined]
        blocks = (exact.point,)
        return Variable(
            blocks, block.side.images(blocks), exact.subgradient, centre.majorizer_scale, exact
        )
