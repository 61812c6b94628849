"""Keeping a member of a batch that has only just met the tolerance for the next guess.

Its chunk runs up to that guess anyway, which then gives the member all its digits.
"""

import dataclasses

import jax.numpy as jnp

from ..base.pytrees import Array, epsilon, pytree, static
from .stage import Check, Review, Stage

ACCURATE = 1e-2  # of the tolerance
LAST_ITERATION = 350


@pytree
class Waiting(Stage):
    """A warm start that is good at once does not wait, and nobody waits for long."""

    tol: Array
    first: int = static()  # the iteration of the first guess

    def review(self, check: Check, review: Review, own: None) -> tuple[Review, None]:
        goal = jnp.maximum(ACCURATE * self.tol, 1000 * epsilon(self.tol))
        early = (check.count > self.first) & (check.count < LAST_ITERATION)
        return dataclasses.replace(review, waiting=early & (check.error > goal)), own
