"""The first steps of a batch, in float32 and unchecked. They only have to find the active set.

With a quadratic f, in the basis that diagonalises the x-step, an iteration is two products with one
matrix, and little else.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...base.arrays import cast
from ...base.batching import batch_mean
from ...base.pytrees import Array, Blocks, Data, pytree, stored_by_rows
from ...base.reductions import squares, sums
from ...operators.matrices import Dense
from ...problem.form import Block, Form, side
from ...problem.state import State, Variable
from ..metrics import SlackMetric, factor_of, is_dense
from ..stages.stage import Step
from ..updates import Midpoint, Scheme, first_half, second_half

STEPS_PER_SIGMA = 10
MOST_STEPS = 80
# Without a solution, sigma would run off to where rounding hides the certificate.
SIGMA_MOVES_UNTIL = 40
# They end once the members' relative violations are below this, in root mean square.
NEAR_ENOUGH = 1e-4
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
class _BothWays(Dense):
    """A product of many vectors is twice as fast if it need not transpose the matrix."""

    transpose: Data = None

    def apply(self, x: Array) -> Array:
        return x @ self.transpose


@pytree
class _InBasis(SlackMetric):
    """The x-step on x's coordinates in the basis."""

    slope: Array  # of f at zero
    spectrum: Array

    def minimiser(
        self, block: Block, centre: Variable, linear: Array, penalty: Array, last: Data
    ) -> Variable:
        blocks = (-(self.slope + block.operator.adjoint(linear)) / self.spectrum,)
        return Variable(
            blocks, block.side.images(blocks), centre.subgradient, centre.majorizer_scale
        )


def warm_up_batch(step: Step, start: State, adapt: bool) -> tuple[State, Array, Data]:
    """The state after those steps from a cold `start`, the next sigma, and their number."""
    metric: Any = factor_of(step.scheme.x_metrics[0])
    basis = metric.basis
    (slope,), _ = step.form.x.gradients(step.form.zeros(step.form.x), None)
    image = step.form.x.operators[0].apply(basis)
    # A matrix for each member would then overflow the cache.
    A = _BothWays(image, transpose=stored_by_rows(image.T)) if metric.any_sigma else Dense(image)
    x = side((A, slope.shape, None))
    exact = dataclasses.replace(step.form, x=x), step.scheme, metric, slope @ basis, start
    form, scheme, metric, slope, first = cast(exact, np.float32)

    def at_one_sigma(carried: tuple) -> tuple:
        state, best, steps, _ = carried
        sigma = best if metric.any_sigma else first_sigma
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
        balanced, violation = _next_sigma(form, scheme, first, state, sigma)
        far = batch_mean(jnp.nan_to_num(violation)) > NEAR_ENOUGH**2
        following = jnp.where(adapt & (steps < SIGMA_MOVES_UNTIL), balanced, sigma)
        return state, following, steps + STEPS_PER_SIGMA, far

    first_sigma = step.sigma.astype(np.float32)
    state, sigma, steps, _ = jax.lax.while_loop(
        lambda carried: carried[3] & (carried[2] < MOST_STEPS),
        at_one_sigma,
        (first, first_sigma, np.int32(0), np.True_),
    )
    state = jax.tree.map(lambda like, a: a.astype(like.dtype), start, state)
    blocks = (basis @ state.x.blocks[0],)
    moved = dataclasses.replace(state.x, blocks=blocks, images=step.form.x.images(blocks))
    return State(moved, state.y, state.z), sigma.astype(step.sigma.dtype), steps


def _next_sigma(
    form: Form, scheme: Scheme, first: State, state: State, sigma: Array
) -> tuple[Array, Array]:
    """The next sigma, and the squared relative violation of the constraint.

    As in the stage for sigma, that is the ratio of the distances that z and y have come.
    """
    dual, primal, violation = sums(
        squares(state.z, 1 / scheme.weights),
        squares(state.y.image - first.y.image, scheme.weights),
        squares(form.x.images(state.x.blocks)[0] + state.y.image - form.c, scheme.weights),
    )
    wanted = jnp.clip(jnp.sqrt(dual / primal), sigma / LARGEST_FACTOR, sigma * LARGEST_FACTOR)
    relative = violation / (primal + dual / sigma**2)
    return jnp.where((dual > 0) & (primal > 0), wanted, sigma), relative
