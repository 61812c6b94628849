"""The residuals of the three parts of (15), on the user's data and on the scaled problem."""

import jax.numpy as jnp

from ..base.pytrees import Array, Blocks, Data, Tree, largest, norm, pytree
from ..problem.form import Form, Side, State, Variable
from ..problem.model import Quality


@pytree
class ScaledResiduals:
    """The norms of both residuals in the scaled problem, and of the terms that make them up."""

    primal: Array
    primal_size: Array
    dual: Array
    dual_size: Array


def relative(residual: Tree, *terms: Tree) -> Array:
    """|residual| / (1 + the largest norm among the terms that add up to it)."""
    return norm(residual) / (1 + largest(*map(norm, terms)))


def stationarity_terms(
    side: Side, at: Variable, z: Array, merged: bool
) -> tuple[Blocks, Blocks, Blocks]:
    """grad f, A'z and the subgradient. `merged` moves f's part in A x to A'z, saving a product."""
    gradients, image_gradient = side.gradients(at.blocks, at.image)
    if merged:
        z = z + image_gradient
    elif side.of_image.terms:
        pairs = zip(gradients, side.operators, strict=True)
        gradients = tuple(own + A.adjoint(image_gradient) for own, A in pairs)
    subgradients = (at.subgradient, *map(jnp.zeros_like, at.blocks[1:]))
    return gradients, tuple(A.adjoint(z) for A in side.operators), subgradients


def blockwise_sum(terms: tuple[Blocks, ...]) -> Blocks:
    return tuple(sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True))


def residuals(form: Form, state: State) -> Quality:
    """The relative residuals on the user's own data."""
    primal = relative(state.x.image + state.y.image - form.c, state.x.image, state.y.image, form.c)
    duals = []
    for side, at in zip(form.sides, state.variables, strict=True):
        if at.blocks:
            terms = stationarity_terms(side, at, state.z, merged=False)
            duals.append(relative(blockwise_sum(terms), *terms))
    return Quality(primal, largest(*duals))


def scaled_residuals(
    form: Form, state: State, rows: Data, columns: tuple[Blocks, Blocks]
) -> ScaledResiduals:
    """The residuals when the rows are scaled by sqrt(rows) and each x_i by sqrt(columns)."""
    root = jnp.sqrt(rows)
    parts = [*state.x.images, *state.y.images, form.c]
    duals, sizes = [], []
    for side, at, metric in zip(form.sides, state.variables, columns, strict=True):
        if at.blocks:
            terms = stationarity_terms(side, at, state.z, merged=True)
            inverse = tuple(1 / entries for entries in metric)
            duals.append(norm(blockwise_sum(terms), inverse))
            sizes += [norm(term, inverse) for term in terms]
    return ScaledResiduals(
        norm(root * (state.x.image + state.y.image - form.c)),
        largest(*(norm(root * part) for part in parts)),
        largest(*duals),
        largest(*sizes),
    )
