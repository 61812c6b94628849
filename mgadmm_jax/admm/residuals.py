"""The residuals of the three parts of (15), on the user's data and on the scaled problem."""

import dataclasses
import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import optax

from ..base.pytrees import Array, Blocks, Data, Tree, epsilon, largest, norm, pytree, ratio, total
from ..base.reductions import maxima, products, squares, sums
from ..problem.form import Form, Side
from ..problem.model import Quality
from ..problem.state import State, Variable
from ..prox.term import Indicator, Zero
from ..prox.thresholds import shrink
from .scaling import Scaling

ROUNDING = 4  # machine precisions


@pytree
class ScaledResiduals:
    """The norms of both residuals in the scaled problem, and of the terms that make them up."""

    primal: Array
    primal_size: Array
    dual: Array
    dual_size: Array


def relative(residual: Tree, *terms: Tree) -> Array:
    """|residual| / (1 + the largest norm among the terms that add up to it)."""
    return relative_of(sums(*map(squares, (residual, *terms))))


def relative_of(squared: Sequence[Array]) -> Array:
    """`relative`, from the squared norms."""
    return jnp.sqrt(squared[0]) / (1 + jnp.sqrt(largest(*squared[1:])))


@dataclasses.dataclass(frozen=True)
class Forces:
    """The terms of one side's stationarity. What f has of A x is counted with the multiplier."""

    gradients: Blocks
    multiplier: Array
    adjoint_terms: Blocks  # A' times the multiplier
    subgradients: Blocks

    @classmethod
    def on(cls, side: Side, at: Variable, z: Array) -> "Forces":
        gradients, image_gradient = side.gradients(at.blocks, at.image)
        multiplier = z + image_gradient if side.of_image.terms else z
        subgradients = (at.subgradient, *map(jnp.zeros_like, at.blocks[1:]))[: len(at.blocks)]
        return cls(
            gradients,
            multiplier,
            tuple(A.adjoint(multiplier) for A in side.operators),
            subgradients,
        )

    @property
    def terms(self) -> tuple[Blocks, Blocks, Blocks]:
        return self.gradients, self.adjoint_terms, self.subgradients

    @property
    def residual(self) -> Blocks:
        return tuple(total(parts) for parts in zip(*self.terms, strict=True))


def forces_at(form: Form, state: State) -> tuple[Forces, Forces]:
    return Forces.on(form.x, state.x, state.z), Forces.on(form.y, state.y, state.z)


def dual_rounding(state: State, curvature: Blocks, scaling: Scaling, share: Data = 0) -> Blocks:
    """How much of each entry of x's dual residual says nothing, for this Hessian diagonal.

    The last digits of x and z move it. Beside a column in large units, or far from zero, that
    exceeds any tolerance. With collinear columns each entry is also a sum of far larger terms.
    It may then be `share` in the scaled problem, and the decrement test shows what that is worth.
    """
    x, precision = state.x.blocks, epsilon(state.z)
    size = ROUNDING * precision * jnp.sqrt(sums(squares(x, curvature))[0])
    z_rounding = precision * jnp.sqrt(maxima(squares(state.z, 1 / scaling.rows))[0])
    return tuple(
        size * jnp.sqrt(abs(own))
        + z_rounding * jnp.sqrt(block.coupling)
        + share * jnp.sqrt(block.both)
        for own, block in zip(curvature, scaling.diagonals[0], strict=True)
    )


def residuals(
    form: Form, state: State, forces: tuple[Forces, Forces], rounding: Blocks | None = None
) -> Quality:
    """The relative residuals on the user's own data. That of x is net of this `rounding`."""
    parts = state.x.image + state.y.image - form.c, state.x.image, state.y.image, form.c
    groups: list[tuple] = [parts]
    works, hidden = [], []
    for side, at, on in zip(form.sides, state.variables, forces, strict=True):
        gradients, adjoint_terms, subgradients = on.terms
        if side.of_image.terms:  # The size is that of the whole gradient, and that of A'z.
            own = tuple(A.adjoint(state.z) for A in side.operators)
            gradients = optax.tree.add(gradients, optax.tree.sub(adjoint_terms, own))
            adjoint_terms = own
        residual = on.residual
        if rounding is not None and side is form.x:
            residual = tuple(map(shrink, residual, rounding))
        if side.shapes:
            groups.append((residual, gradients, adjoint_terms, subgradients))
            works.append(products(at.blocks, residual))
            hidden.append(ROUNDING * epsilon(state.z) * abs(at.blocks[0] * at.subgradient))
    found = sums(*(squares(term) for group in groups for term in group))
    primal, *duals = (relative_of(found[k : k + 4]) for k in range(0, len(found), 4))
    at_stake = total(map(abs, sums(works, hidden)))
    return Quality(primal, largest(*duals), rounding=rounding, at_stake=at_stake)


def column_error(
    form: Form, state: State, scaling: Scaling, forces: tuple[Forces, Forces], least_cost: Array
) -> Array:
    """The largest entry of the dual residual, over its own terms plus the typical force.

    A huge cost that the solution avoids sets every norm, and would hide all other columns.
    """
    typical, errors = typical_force(form, state, scaling, forces, least_cost), []
    for side, on, metric in zip(form.sides, forces, scaling.columns, strict=True):
        if not side.is_bare or side is form.x:
            for residual, weights, *terms in zip(on.residual, metric, *on.terms, strict=True):
                errors.append(abs(residual) / total([*map(abs, terms), typical * weights**0.5]))
    return maxima(errors)[0]


def typical_force(
    form: Form,
    state: State,
    scaling: Scaling,
    forces: tuple[Forces, Forces],
    least_cost: Array,
    margin: Array | None = None,
) -> Array:
    """The costs that the point incurs, over its size in the scaled problem, or else `least_cost`.

    Scaled entries are first moved towards zero by any `margin`.
    """
    smooth, sizes = [], []
    proximal: list[Data] = [0.0]
    for side, at, on, own in zip(
        form.sides, state.variables, forces, scaling.diagonals, strict=True
    ):
        if at.blocks and not isinstance(side.prox, Indicator | Zero):
            proximal.append(at.blocks[0] * at.subgradient)
        if not side.is_bare or side is form.x:
            for x, gradient, diagonal in zip(at.blocks, on.gradients, own, strict=True):
                x = x if margin is None else shrink(x, margin * diagonal.both**-0.5)
                smooth.append(abs(x * gradient) + abs(diagonal.curvature) * x * x)
                sizes.append(squares(x, diagonal.both))
    work, of_prox, extent = sums(smooth, proximal, sizes)
    return jnp.maximum(ratio(work + abs(of_prox), jnp.sqrt(extent)), least_cost)


def scaled_residuals(
    form: Form, state: State, scaling: Scaling, forces: tuple[Forces, Forces]
) -> ScaledResiduals:
    """The residuals when the rows are scaled by sqrt(rows) and each x_i by sqrt(columns)."""
    parts = state.x.image + state.y.image - form.c, *state.x.images, *state.y.images, form.c
    duals, sizes = [], []
    for on, columns in zip(forces, scaling.columns, strict=True):
        if columns:
            inverse = tuple(1 / entries for entries in columns)
            duals.append(squares(on.residual, inverse))
            sizes += [squares(term, inverse) for term in on.terms]
    found = iter(sums(*(squares(part, scaling.rows) for part in parts), *duals, *sizes))
    counts = 1, len(parts) - 1, len(duals), len(sizes)
    primal, *others = (jnp.sqrt(largest(*itertools.islice(found, n))) for n in counts)
    if (
        form.c.dtype == np.float32
        and form.x.prox.polyhedral
        and form.y.is_bare
        and form.y.prox.polyhedral
    ):
        # Where A x is a difference of far larger numbers, their rounding is no violation.
        extent = norm(state.x.blocks, tuple(block.coupling for block in scaling.diagonals[0]))
        primal = jnp.maximum(primal - epsilon(primal) * extent, 0)
    return ScaledResiduals(primal, *others)
