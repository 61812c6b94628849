"""One side's subproblem: the sGS sweep of section 3.1, with backtracking on (7)."""

import dataclasses

import jax
import jax.numpy as jnp
import optax

from ..base.pytrees import Array, Data, Tree, epsilon
from ..base.reductions import norms, products, squares, sums
from ..problem.form import Form, Side
from ..problem.state import Variable
from ..smooth.placement import PerBlock
from .metrics import Metric, SlackMetric

MOST_ATTEMPTS = 60  # at a step that meets (7)


def minimise(
    form: Form,
    side: Side,
    metrics: tuple[Metric, ...],
    centre: Variable,
    linear: Array,
    sigma: Array,
    weights: Data,
    subspaces: Tree,
) -> Variable:
    """argmin p(x) + f^(x; centre) + <linear, A x> + sigma |A x|_W^2 / 2 + |x - centre|_S^2 / 2."""
    if not centre.blocks:
        return centre
    views = form.blocks(side)
    if isinstance(metrics[0], SlackMetric):
        return metrics[0].minimiser(views[0], centre, linear, sigma * weights, subspaces)
    gradients, image_gradient = side.gradients(centre.blocks, centre.image)

    def sweep(majorizer_scale: Array) -> Variable:
        blocks, images = list(centre.blocks), list(centre.images)
        subgradient, found = centre.subgradient, None
        for i in [*range(len(views) - 1, 0, -1), *range(len(views))]:
            # Each visit starts from the centre, so an inexact metric is one more proximal term.
            blocks[i], images[i] = centre.blocks[i], centre.images[i]
            image = sum(images[1:], images[0])
            multiplier = linear + sigma * weights * image + image_gradient
            gradient = gradients[i]
            if len(views) > 1 and side.of_image.terms:
                multiplier += majorizer_scale * side.of_image.majorize(image - centre.image)
            if len(views) > 1 and not isinstance(side.smooth, PerBlock):
                moved = optax.tree.sub(tuple(blocks), centre.blocks)
                gradient += majorizer_scale * side.majorize(moved)[i]
            gradient += views[i].operator.adjoint(multiplier)
            blocks[i], *of_prox = metrics[i].step(
                views[i], blocks[i], gradient, majorizer_scale, sigma, subspaces
            )
            images[i] = views[i].operator.apply(blocks[i])
            subgradient, found = of_prox if i == 0 else (subgradient, found)
        return Variable(tuple(blocks), tuple(images), subgradient, majorizer_scale, found)

    if side.traits.trusted:
        return sweep(centre.majorizer_scale)

    def attempt(carry: tuple[Variable, Array, Array, int]) -> tuple[Variable, Array, Array, int]:
        previous, raise_by, met_nan, count = carry
        trial = sweep(previous.majorizer_scale * raise_by)
        excess = _excess_over_majorizer(side, centre, (gradients, image_gradient), trial)
        raise_by = jnp.where(excess <= 1, 0, jnp.clip(jnp.nan_to_num(excess, nan=4), 2, 100))
        return trial, raise_by, met_nan | jnp.isnan(excess), count + 1

    untried = dataclasses.replace(
        centre, subgradient=jnp.zeros_like(centre.blocks[0]), subspaces=subspaces
    )
    first = untried, jnp.ones_like(sigma), jnp.asarray(False), 0
    trial, raise_by, met_nan, _ = jax.lax.while_loop(
        lambda carry: (carry[1] > 0) & (carry[3] < MOST_ATTEMPTS), attempt, first
    )
    # If only a vanishing step avoids NaN, the iterate has run into the edge of f's domain.
    step, size = norms(optax.tree.sub(trial.blocks, centre.blocks), centre.blocks)
    stuck = met_nan & ((raise_by > 0) | (step <= epsilon(linear) ** 0.75 * size))
    return dataclasses.replace(
        trial, majorizer_scale=jnp.where(stuck, jnp.nan, trial.majorizer_scale)
    )


def _excess_over_majorizer(
    side: Side, centre: Variable, gradients: tuple, trial: Variable
) -> Array:
    """The curvature of f along the step, over the majorizer's. (7) holds if it is at most 1.

    Values cancel to rounding long before gradients do, so both measure it.
    """
    step = optax.tree.sub(trial.blocks, centre.blocks)
    image_step = trial.image - centre.image
    majorized = products(step, side.majorize(step))
    if side.of_image.terms:
        majorized = majorized, image_step * side.of_image.majorize(image_step)
    before, after = (side.smooth_value(at.blocks, at.image) for at in (centre, trial))
    steps, new_gradients = (step, image_step), side.gradients(trial.blocks, trial.image)
    allowed, extent, slope, new_slope, steepness, length = sums(
        majorized,
        products(centre.blocks, side.majorize(centre.blocks)),
        products(gradients, steps),
        products(new_gradients, steps),
        squares(gradients),
        squares(steps),
    )
    noise = 100 * epsilon(image_step)
    # Rounding in f grows with |x| |grad f|, and that in its gradient with the majorizer times x.
    size = jnp.sqrt(extent * allowed) * trial.majorizer_scale
    by_gradient = new_slope - slope - noise * (jnp.sqrt(steepness) * jnp.sqrt(length) + size)
    by_value = 2 * (after - before - slope - noise * (abs(after) + abs(before)))
    # By convexity the true value gap is at most twice the gradient gap; more is rounding.
    curvature = jnp.maximum(by_gradient, jnp.minimum(by_value, 2 * by_gradient))
    excess = jnp.where(curvature <= 0, 0, curvature / (1.001 * trial.majorizer_scale * allowed))
    return jnp.where(jnp.isfinite(after + new_slope), excess, jnp.nan)
