"""The first sigma, from the sizes of the data."""

import jax
import jax.numpy as jnp

from ..base.pytrees import Array, Blocks, Data, epsilon, largest, norm, ratio
from ..base.reductions import maxima, squares, sums
from ..linsys.dense import Pencil
from ..operators.spectrum import probe
from ..problem.form import Form
from .metrics import Metric, factor_of
from .scaling import Scaling, geometric_mean

LARGEST_FOLDED = 1000
FAR = 2.0**64
# A bound from here on may well mean "none", and says nothing of the solution's size.
IDLE = 1e9
NEGLIGIBLE = 1e-9


def dual_unit(form: Form, scaling: Scaling, origin: tuple[Blocks, Blocks]) -> Array:
    """The size of the smooth terms' gradient at the cold start, in the scaled problem.

    Without such terms, the prox terms alone show the cost's units.
    """
    terms, smooth = [jnp.zeros((), form.c.dtype)], [(s.smooth, s.of_image) for s in form.sides]
    if form.sigma is None and not jax.tree.leaves(smooth):
        return _prox_slope(form, scaling)
    for side, blocks, metric in zip(form.sides, origin, scaling.columns, strict=True):
        if blocks:
            gradients = side.gradients(blocks, jnp.zeros_like(form.c))[0]
            terms += squares(gradients, tuple(1 / entries for entries in metric))
    (squared,) = sums(_unfolded(terms))
    return jnp.where(jnp.isfinite(squared), jnp.sqrt(squared), 0)


def least_cost(form: Form, scaling: Scaling, origin: tuple[Blocks, Blocks]) -> Array | None:
    """The least entry of that gradient which is not zero, or inf. None without smooth terms."""
    inverses = [
        ratio(jnp.sqrt(weights), abs(gradient))
        for side, blocks, metric in zip(form.sides, origin, scaling.columns, strict=True)
        if jax.tree.leaves(side.smooth) and not side.of_image.terms
        for gradient, weights in zip(side.gradients(blocks, 0)[0], metric, strict=True)
    ]
    return 1 / jnp.nan_to_num(maxima(_unfolded(inverses))[0]) if inverses else None


def _unfolded(arrays: list[Array]) -> list[Array]:
    """The arrays behind a barrier. XLA would reduce constants as it compiles, and slowly."""
    return [jax.lax.optimization_barrier(a) if a.size > LARGEST_FOLDED else a for a in arrays]


def _prox_slope(form: Form, scaling: Scaling) -> Array:
    """The prox terms' mean slope, from zero to a positive point of the constraint's size."""
    size, slopes = primal_size(form, jnp.sqrt(scaling.rows)), []
    for side, metric in zip(form.sides, scaling.columns, strict=True):
        if side.shapes:
            unit = 1 + probe(form.zeros(side)[0]) / 4
            length = jnp.where(size > 0, size, 1)
            point = length * unit / (norm(unit) * jnp.sqrt(metric[0]))
            rises = [side.prox.recession(point)[1]]
            if not side.prox.finite:  # A finite term may have a far centre, which its value shows.
                rises.append(side.prox.cost(point, 0 * point))
            slopes += [jnp.where(jnp.isfinite(rise), abs(rise), 0) / length for rise in rises]
    return largest(*slopes)


def first_sigma(form: Form, scaling: Scaling, dual_size: Array, by_products: bool) -> Array:
    """The size of the cost over that of the constraint, so that no choice of units matters."""
    if form.sigma is not None:
        return jnp.asarray(form.sigma, form.c.dtype)
    guess = ratio(dual_size, primal_size(form, jnp.sqrt(scaling.rows)))
    if not any(block.is_curved for side in form.sides for block in form.blocks(side)):
        return jnp.where(guess > 0, guess, 1)
    balanced = jnp.sqrt(guess * scaling.balance)
    if by_products:  # Restarts do not make up for a first sigma that is far off, as for P = 0.
        (curvature,) = maxima([own.curvature for side in scaling.diagonals for own in side])
        balanced = jnp.where(curvature > 0, balanced, guess)
    return jnp.where(guess > 0, balanced, scaling.balance)


def primal_size(form: Form, scales: Data) -> Array:
    """How far the constraint is from holding at zero, or else the typical size of its bounds."""
    if not (form.y.is_slack and form.y.prox.polyhedral):
        return norm(scales * form.c)

    def offset(target: float) -> tuple[Array, Array]:
        y = form.y.prox.kernel(jnp.full_like(form.c, target), jnp.zeros((), form.c.dtype))
        distance = abs(form.c - form.y.operators[0].apply(y))
        return scales * distance, (y != target) & (distance < IDLE)

    least, *bounds = _unfolded(
        [offset(0.0)[0], *(jnp.multiply(*offset(end)) for end in (-FAR, FAR))]
    )
    telling = [bound > NEGLIGIBLE * top for top in maxima(bounds) for bound in bounds]
    logs = [jnp.log(jnp.where(own, bound, 1)) for own, bound in zip(telling, bounds, strict=True)]
    counts = [own.astype(form.c.dtype) for own in telling]
    nearest, logarithm, count = sums(squares(least), logs, counts)
    nearest, typical = jnp.sqrt(nearest), jnp.exp(ratio(logarithm, count)) * (count > 0)
    return jnp.where(nearest > NEGLIGIBLE * typical, nearest, typical)


def refined_sigma(metrics: tuple[Metric, ...], balance: Array) -> Array:
    """A factor on the first sigma, from the spectrum that a factorisation has revealed."""
    pencil = factor_of(metrics[0]) if len(metrics) == 1 else None
    if not isinstance(pencil, Pencil):
        return jnp.ones_like(balance)
    ratios = ratio(pencil.curvature, balance * pencil.coupling)
    telling = abs(jnp.log(ratios)) < -0.4 * jnp.log(epsilon(balance))
    return geometric_mean(jnp.where(telling, ratios, 0))
