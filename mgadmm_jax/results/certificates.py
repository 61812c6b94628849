"""Infeasibility and unboundedness, proved from the direction in which the iterates drift.

Every test compares a violation with the terms that it is made of, in the scaled problem, so that
neither the units of the data nor a solution far from the origin can pass for a certificate.
"""

import dataclasses

import jax
import jax.numpy as jnp
import optax

from ..admm.residuals import ScaledResiduals, forces_at, scaled_residuals
from ..admm.scaling import Scaling
from ..base.pytrees import Array, Blocks, Data, epsilon, largest, packed, pytree, ratio, select
from ..base.reductions import maxima, products, squares, sums
from ..operators.dual import OwnMetric
from ..operators.operator import Operator
from ..problem.form import Form
from ..problem.model import Coordinates
from ..problem.state import State

# A certificate must rule out every point up to this many times the size of the iterate.
SAFETY = 1e3
OWN_SAFETY = 10  # the same for each variable, in units of its own effect on the rows
CURVED_SAFETY = 3  # Like the tolerance, it is more lenient where a certificate is only checked.


def certificate_tolerance(like: Data) -> float:
    """The relative violation that a certificate may have: 1.5e-8 in float64, 1e-4 in float32."""
    return min(epsilon(like) ** 0.5, 1e-4)


@pytree
class Proof:
    """Whether (1) is infeasible, whether it is unbounded, and the ray that shows it."""

    infeasible: Array
    unbounded: Array
    ray: Coordinates


def find_ray(
    form: Form, scaling: Scaling, state: State, drift: Coordinates, extent: tuple[Data, Data]
) -> Proof:
    """What the direction of this drift proves. Its primal and dual iterates have this `extent`."""
    trial = Trial.at(form, scaling, state, certificate_tolerance(state.z), extent)
    infeasible, z = farkas_ray(trial, drift[2])
    if form.bounded:
        return Proof(infeasible, jnp.asarray(False), ((), (), jnp.where(infeasible, z, 0)))
    unbounded, x, y = descent_ray(trial, drift)
    unbounded &= ~infeasible
    x, y = select(unbounded, (x, y), optax.tree.zeros_like((x, y)))
    return Proof(infeasible, unbounded, (x, y, jnp.where(infeasible, z, 0)))


@dataclasses.dataclass(frozen=True)
class Trial:
    """What a ray is measured against."""

    form: Form
    scaling: Scaling
    state: State
    sizes: ScaledResiduals
    tolerance: Data
    extent: tuple[Data, Data]

    @classmethod
    def at(
        cls,
        form: Form,
        scaling: Scaling,
        state: State,
        tolerance: Data,
        extent: tuple[Data, Data] = (0, 0),
    ) -> "Trial":
        sizes = scaled_residuals(form, state, scaling, forces_at(form, state))
        return cls(form, scaling, state, jax.tree.map(jnp.nan_to_num, sizes), tolerance, extent)


def farkas_ray(trial: Trial, z: Array) -> tuple[Array, Array]:
    """Whether <z, A x + B y - c> is positive all over the domains of p and q."""
    form, scaling, state, sizes = trial.form, trial.scaling, trial.state, trial.sizes
    if form.y.is_slack:
        B = form.y.operators[0].diagonal
        z = ratio(-form.y.prox.domain_support(-B * z)[0], B, z)
    supports, violations, extents, worths = [], [], [], []
    usual = sizes.primal_size * (scaling.rows * max(z.size, 1)) ** -0.5
    at_stake = abs(z) * (abs(state.x.image) + abs(state.y.image) + abs(form.c) + usual)
    for side, at, diagonals in zip(form.sides, state.variables, scaling.diagonals, strict=True):
        for block, x, diagonal in zip(form.blocks(side), at.blocks, diagonals, strict=True):
            direction, metric = -block.operator.adjoint(z), diagonal.coupling
            if isinstance(block.operator, OwnMetric):
                direction, metric = block.operator.apply(z), block.operator.row_squares(block.zeros)
                metric *= jnp.max(metric * scaling.rows)
            nearest, support = block.prox.domain_support(direction)
            supports.append(support)
            violations.append(squares(direction - nearest, ratio(1, metric)))
            extents.append(squares(x, metric))
            if block.operator.diagonal is None and not isinstance(block.operator, OwnMetric):
                worths.append(abs(direction - nearest) * _leverage(block.operator, z, at_stake))
    offset, length, violation, extent, worth = sums(
        form.c * z, squares(z, 1 / scaling.rows), violations, extents, [0.0, *worths]
    )
    supports = [offset, *supports]
    length, violation, extent = map(jnp.sqrt, (length, violation, extent))
    margin, reach = -sum(supports), largest(extent, sizes.primal_size, trial.extent[0])
    rounding = 1e3 * epsilon(z) * (length * sizes.primal_size + sum(map(abs, supports)))
    proved = (violation <= trial.tolerance * length) & (
        margin > SAFETY * violation * reach + OWN_SAFETY * worth + rounding
    )
    proved, margin = packed(proved.astype(z.dtype), margin)
    return proved > 0, ratio(z, margin)


def _leverage(A: Operator, z: Array, at_stake: Array) -> Array:
    """How far each variable must move to upset the rows that z combines, in any units.

    The scaled problem would hide a variable that is merely costly, such as a heavy slack.
    """
    z_size, stake_size = maxima(abs(z), at_stake)
    weights = ratio(z, z_size) ** 2
    stakes = jnp.sqrt(A.column_squares(weights * ratio(at_stake, stake_size) ** 2))
    return ratio(stakes, A.column_squares(weights)) * ratio(stake_size, z_size)


def descent_ray(trial: Trial, drift: Coordinates) -> tuple[Array, Blocks, Blocks]:
    """Whether a direction keeps the constraint and lowers the objective at a steady rate."""
    form, scaling, state, sizes = trial.form, trial.scaling, trial.state, trial.sizes
    rays: list[Blocks] = []
    slopes, growths, lengths, curvatures = [], [], [], []
    image = jnp.zeros_like(form.c)
    for side, moved, diagonals in zip(form.sides, drift[:2], scaling.diagonals, strict=True):
        if not moved:
            rays.append(())
            continue
        pairs = zip(side.operators, moved, strict=True)
        first, *rest = (0 * d if isinstance(A, OwnMetric) else d for A, d in pairs)
        if rays and side.is_slack:
            first = ratio(-image, side.operators[0].diagonal, first)
        first, slope = side.prox.recession(first)
        ray = (first, *rest)
        own_image = sum(side.images(ray))
        smooth_slope, growth = side.smooth.recession(ray)
        if side.of_image.terms:
            image_slope, image_growth = side.of_image.recession(own_image)
            growth = optax.tree.add(growth, tuple(A.adjoint(image_growth) for A in side.operators))
            slopes.append(image_slope)
        slopes += [slope, smooth_slope]
        growths.append(
            squares(growth, tuple(ratio(1, d.curvature * scaling.balance) for d in diagonals))
        )
        curvatures.append(products(ray, growth))
        lengths.append(squares(ray, tuple(d.both for d in diagonals)))
        image += own_image
        rays.append(ray)
    multiplier, missed = squares(state.z, 1 / scaling.rows), squares(image, scaling.rows)
    reach, violation, growth, *extents = map(jnp.sqrt, sums(multiplier, missed, growths, *lengths))
    descent, length = -sum(slopes), largest(*extents)
    reach = largest(reach, sizes.dual_size, trial.extent[1])
    rounding = 1e3 * epsilon(image) * length * sizes.dual_size
    if not all(side.prox.polyhedral or side.prox.finite for side in form.sides):
        # Along a curved edge of a cone, a violation buys a descent of about its square root.
        safety = CURVED_SAFETY * certificate_tolerance(image) / trial.tolerance
        bought = jnp.sqrt((violation + epsilon(image) * length) * length)
        rounding += safety * bought * sizes.dual_size
    # The curvature is of second order in the ray's error, so only rounding may be left of it.
    flat = sums(curvatures)[0] <= SAFETY * scaling.balance * (trial.tolerance * length) ** 2
    proved = (flat & (largest(violation, growth) <= trial.tolerance * length)) & (
        descent > SAFETY * violation * reach + rounding
    )
    proved, descent = packed(proved.astype(image.dtype), descent)
    x, y = (tuple(ratio(d, descent) for d in ray) for ray in rays)
    return proved > 0, x, y
