"""Strides without a branch, for devices on which each test is a round trip to the host.

Backtracking and the nuclear norm's fallback on an SVD are seldom needed. An unrolled stride leaves
them out, and gives NaN where it would have needed them. The run then returns to the last check, and
for a while takes single steps, which have them.
"""

import dataclasses

import jax
import jax.numpy as jnp

from ...base.batching import any_member
from ...base.pytrees import Array, Tree, pytree
from ...problem.form import Form, Side
from ...problem.state import State
from ...prox.spectral import GramNuclearNorm, NuclearNorm
from .stage import Check, Review, Stage, Step

LEAST_SINGLE_STEPS = 3
# They last for one part in this many of the iterations so far, so few strides are lost.
SINGLE_SHARE = 8


def branch_free(form: Form) -> Form:
    """The form whose steps have no branch. It is `form` itself if that has none."""
    if not any(map(_branches, form.sides)):
        return form

    def by_gram(node: Tree) -> Tree:
        return GramNuclearNorm(node.weight) if _is_nuclear(node) else node

    x, y = (
        dataclasses.replace(side, prox=jax.tree.map(by_gram, side.prox, is_leaf=_is_nuclear))
        for side in form.sides
    )
    x, y = (dataclasses.replace(side, attempts=1) for side in (x, y))
    return dataclasses.replace(form, x=x, y=y, may_give_up=True)


def _is_nuclear(node: Tree) -> bool:
    return isinstance(node, NuclearNorm)


def _branches(side: Side) -> bool:
    parts = jax.tree.leaves(side.prox, is_leaf=_is_nuclear)
    return not side.traits.trusted or any(map(_is_nuclear, parts))


@pytree
class Unrolling(Stage):
    """Its memory is the iteration up to which the steps are single."""

    needs_a_check = True

    @classmethod
    def of(cls, form: Form) -> "Unrolling | None":
        return None if branch_free(form) is form else cls()

    def init(self, step: Step, state: State) -> Array:
        return jnp.zeros((), jnp.int32)

    def review(self, check: Check, review: Review, memory: Array) -> tuple[Review, Array]:
        later = check.count + jnp.maximum(check.count // SINGLE_SHARE, LEAST_SINGLE_STEPS)
        until = jnp.where(any_member(check.gave_up), later, memory)
        # A majorizer that has just been lowered is likely to need backtracking.
        pairs = zip(review.state.variables, check.state.variables, strict=True)
        lowered = jnp.logical_or(*(new.majorizer_scale < old.majorizer_scale for new, old in pairs))
        strides = jnp.where(any_member(lowered | (check.count < until)), 0, review.strides)
        return dataclasses.replace(
            review, strides=strides, excused=review.excused | check.gave_up
        ), until
