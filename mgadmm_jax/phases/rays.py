"""Infeasibility and unboundedness, proved from the direction in which the iterates drift.

Every test compares a violation with the terms that it is made of, in the scaled problem, so that
neither the units of the data nor a solution far from the origin can pass for a certificate.
"""

import dataclasses

import jax
import jax.numpy as jnp
import optax

from ..base.pytrees import Array, Blocks, Data, epsilon, inner, largest, norm, pytree, ratio, select
from ..iteration.residuals import ScaledResiduals, forces_at, scaled_residuals
from ..iteration.scaling import Scaling
from ..operators.dual import OwnMetric
from ..problem.form import Form
from ..problem.model import Coordinates
from ..problem.state import State

# A certificate must rule out every point up to this many times the size of the iterate.
SAFETY = 1e3


def certificate_tolerance(like: Data) -> float:
    """The relative violation that a certificate may have: 1.5e-8 in float64, 1e-4 in float32."""
    return min(epsilon(like) ** 0.5, 1e-4)


@pytree
class Proof:
    """Whether (1) is infeasible, whether it is unbounded, and the ray that shows it."""

    infeasible: Array
    unbounded: Array
    ray: Coordinates


def find_ray(form: Form, scaling: Scaling, state: State, drift: Coordinates) -> Proof:
    """What the direction of this drift proves."""
    trial = Trial.at(form, scaling, state, certificate_tolerance(state.z))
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

    @classmethod
    def at(cls, form: Form, scaling: Scaling, state: State, tolerance: Data) -> "Trial":
        sizes = scaled_residuals(form, state, scaling, forces_at(form, state))
        return cls(form, scaling, state, jax.tree.map(jnp.nan_to_num, sizes), tolerance)


def farkas_ray(trial: Trial, z: Array) -> tuple[Array, Array]:
    """Whether <z, A x + B y - c> is positive all over the domains of p and q."""
    form, scaling, state, sizes = trial.form, trial.scaling, trial.state, trial.sizes
    if form.y.is_slack:
        B = form.y.operators[0].diagonal
        z = ratio(-form.y.prox.barrier(-B * z)[0], B, z)
    supports, violations, extents = [inner(form.c, z)], [], []
    for side, at, diagonals in zip(form.sides, state.variables, scaling.diagonals, strict=True):
        for block, x, diagonal in zip(form.blocks(side), at.blocks, diagonals, strict=True):
            pull, metric = -block.operator.adjoint(z), diagonal.coupling
            if isinstance(block.operator, OwnMetric):
                pull, metric = block.operator.apply(z), block.operator.row_squares(block.zeros)
                metric *= jnp.max(metric * scaling.rows)
            nearest, support = block.prox.barrier(pull)
            supports.append(support)
            violations.append(norm(pull - nearest, ratio(1, metric)))
            extents.append(norm(x, metric))
    margin, violation = -sum(supports), largest(*violations)
    length = norm(z / jnp.sqrt(scaling.rows))
    rounding = 1e3 * epsilon(z) * (length * sizes.primal_size + sum(map(abs, supports)))
    reach = largest(*extents, sizes.primal_size)
    proved = (violation <= trial.tolerance * length) & (
        margin > SAFETY * violation * reach + rounding
    )
    return proved, ratio(z, margin)


def descent_ray(trial: Trial, drift: Coordinates) -> tuple[Array, Blocks, Blocks]:
    """Whether a direction keeps the constraint and lowers the objective at a steady rate."""
    form, scaling, state, sizes = trial.form, trial.scaling, trial.state, trial.sizes
    rays: list[Blocks] = []
    slopes, growths, lengths = [], [], []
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
            norm(growth, tuple(ratio(1, d.curvature * scaling.balance) for d in diagonals))
        )
        lengths.append(norm(ray, tuple(d.both for d in diagonals)))
        image += own_image
        rays.append(ray)
    descent, length = -sum(slopes), largest(*lengths)
    violation = norm(jnp.sqrt(scaling.rows) * image)
    reach = largest(norm(state.z / jnp.sqrt(scaling.rows)), sizes.dual_size)
    rounding = 1e3 * epsilon(image) * length * sizes.dual_size
    proved = (largest(violation, *growths) <= trial.tolerance * length) & (
        descent > SAFETY * violation * reach + rounding
    )
    x, y = (tuple(ratio(d, descent) for d in ray) for ray in rays)
    return proved, x, y
