"""The first steps of a batch, in float32 and unchecked. They only have to find the active set.

With a quadratic f, in the basis that diagonalises the x-step, an iteration is two products with one
matrix, and little else.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...base.pytrees import Array, Blocks, Tree, pytree
from ...base.reductions import squares, sums
from ...operators.matrices import Dense
from ...problem.form import Block, Form, side
from ...problem.state import State, Variable
from ..metrics import SlackMetric, factor_of, is_dense
from ..stages.stage import Step
from ..updates import Midpoint, Scheme, first_half, second_half

SIGMA_UPDATES = 4
STEPS_PER_SIGMA = 10
WARM_UP_STEPS = SIGMA_UPDATES * STEPS_PER_SIGMA
LARGEST_FACTOR = 10.0


def can_warm_up_batch(form: Form, scheme: Scheme) -> bool:
    x, dense = form.x, is_dense(scheme.x_metrics[0])
    simple = x.traits.quadratic and not x.of_image.terms and scheme.tau is None
    return (
        dense
        and simple
        and isinstance(x.operators[0], Dense)
        and form.y.is_bare
        and form.c.ndim == 1
    )


@pytree
class _InBasis(SlackMetric):
    """The x-step on x's coordinates in the basis."""

    slope: Array  # of f at zero
    spectrum: Array

    def minimiser(self, block: Block, centre: Variable, pull: Array, penalty: Array) -> Variable:
        blocks = (-(self.slope + block.operator.adjoint(pull)) / self.spectrum,)
        return Variable(
            blocks, block.side.images(blocks), centre.subgradient, centre.majorizer_scale
        )


def warm_up_batch(step: Step, start: State, adapt: bool) -> tuple[State, Array]:
    """The state after those steps from a cold `start`, and the sigma to go on with."""
    metric: Any = factor_of(step.scheme.x_metrics[0])
    basis = metric.basis
    (slope,), _ = step.form.x.gradients(step.form.zeros(step.form.x), None)
    x = side((Dense(step.form.x.operators[0].apply(basis)), slope.shape, None))
    exact = dataclasses.replace(step.form, x=x), step.scheme, metric, slope @ basis, start
    form, scheme, metric, slope, first = _single(exact)

    def at_one_sigma(_: int, carried: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, sigma, best = carried
        sigma = best if metric.any_sigma else sigma
        in_basis = _InBasis(slope, metric.curvature + sigma * metric.coupling)
        own = dataclasses.replace(scheme, x_metrics=(in_basis,))

        def around(_: int, carried: tuple[Blocks, Array]) -> tuple[Blocks, Array]:
            midpoint = first_half(form, own, completed(*carried), sigma)
            return midpoint.x.blocks, midpoint.t

        def completed(blocks: Blocks, t: Array) -> State:
            x = dataclasses.replace(state.x, blocks=blocks)
            return second_half(form, own, Midpoint(x, state.y, t), sigma)

        t = state.z - sigma * scheme.weights * state.y.image
        state = completed(*jax.lax.fori_loop(0, STEPS_PER_SIGMA, around, (state.x.blocks, t)))
        return state, sigma, _balanced(scheme, first, state, sigma) if adapt else sigma

    sigma = step.sigma.astype(np.float32)
    state, _, sigma = jax.lax.fori_loop(0, SIGMA_UPDATES, at_one_sigma, (first, sigma, sigma))
    state = jax.tree.map(lambda like, a: a.astype(like.dtype), start, state)
    blocks = (basis @ state.x.blocks[0],)
    moved = dataclasses.replace(state.x, blocks=blocks, images=step.form.x.images(blocks))
    return State(moved, state.y, state.z), sigma.astype(step.sigma.dtype)


def _balanced(scheme: Scheme, first: State, state: State, sigma: Array) -> Array:
    """The ratio of the distances that z and y have come, as in the stage for sigma."""
    dual, primal = sums(
        squares(state.z, 1 / scheme.weights), squares(state.y.image - first.y.image, scheme.weights)
    )
    wanted = jnp.clip(jnp.sqrt(dual / primal), sigma / LARGEST_FACTOR, sigma * LARGEST_FACTOR)
    return jnp.where((dual > 0) & (primal > 0), wanted, sigma)


def _single(tree: Tree) -> Tree:
    return jax.tree.map(lambda a: a.astype(np.float32) if a.dtype == np.float64 else a, tree)
