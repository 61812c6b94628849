"""How far apart the checks are: close at first, and wider as a run gets long."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from ...base.pytrees import Data, pytree, static
from .stage import Check, Review, Stage

# A poor first sigma and a good warm start both show at once, so these steps are each checked.
SINGLE_STEPS = 3
ITERATIONS_PER_STRIDE = 100
MOST_STRIDES = 4
NEARLY = 10  # tolerances


@pytree
class CheckInterval(Stage):
    """A check comes at most about a tenth of the iterations late."""

    single_steps: int = static()

    @property
    def needs_a_check(self) -> bool:
        return self.single_steps > 0

    def review(self, check: Check, review: Review, memory: None) -> tuple[Review, None]:
        strides = jnp.minimum(
            1 + jax.lax.div(check.count, np.int32(ITERATIONS_PER_STRIDE)),
            MOST_STRIDES,
        )
        return dataclasses.replace(
            review, strides=strides * (check.count >= self.single_steps)
        ), memory


@pytree
class SparseCheckInterval(CheckInterval):
    """For a small problem in a loop. Its sigma is good already, and a check costs ten steps."""

    tol: Data

    def review(self, check: Check, review: Review, memory: None) -> tuple[Review, None]:
        single = (check.count < self.single_steps) & (check.error < NEARLY * self.tol)
        return dataclasses.replace(review, strides=jnp.where(single, 0, np.int32(2))), memory
