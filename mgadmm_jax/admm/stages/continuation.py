"""A sigma that grows in each of the first steps, as in the inexact augmented Lagrangian method.

A low-rank part then gains its singular values from the largest down, far sooner than under any one
sigma. The growth ends after a fixed number of steps, and the reviews take over.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp

from ...base.pytrees import Array, pytree, select
from ...problem.state import State
from .sigma import Sigma
from .stage import Check, Review, Stage, Step

GROWTH = 1.3
GROWING_STEPS = 22


@pytree
class _Ramp:
    penalty: Any  # as it will be when the growth has ended
    cold: Array


@pytree
class Continuation(Stage):
    """Wraps the stage for sigma. A warm start that brings its sigma does not grow."""

    reviews: Sigma

    def init(self, step: Step, state: State) -> _Ramp:
        cold = step.sigma == self.reviews.first
        grown = jnp.where(cold, GROWTH**GROWING_STEPS * step.sigma, step.sigma)
        return _Ramp(self.reviews.init(dataclasses.replace(step, sigma=grown), state), cold)

    def wrap(self, step: Step, memory: _Ramp) -> Step:
        step, left = self.reviews.wrap(step, memory.penalty), _steps_left(step, memory)
        sigma = step.sigma * GROWTH ** -left.astype(step.sigma.dtype)
        return dataclasses.replace(step, sigma=sigma, steady=left == 0)

    def review(self, check: Check, review: Review, memory: _Ramp) -> tuple[Review, _Ramp]:
        reviewed, penalty = self.reviews.review(check, review, memory.penalty)
        # The movements of an interval that began during the growth say nothing of sigma.
        growing = memory.cold & (check.since < GROWING_STEPS)
        held = dataclasses.replace(memory.penalty, anchor=None)
        kept = select(growing, held, dataclasses.replace(penalty, anchor=None))
        penalty = dataclasses.replace(kept, anchor=penalty.anchor)
        return dataclasses.replace(reviewed, sigma=penalty.sigma), _Ramp(penalty, memory.cold)


def _steps_left(step: Step, memory: _Ramp) -> Array:
    return jnp.where(memory.cold, jnp.maximum(GROWING_STEPS - step.count, 0), 0)
