"""How far a point is from a solution. The points of both phases are measured here."""

import dataclasses

import jax
import jax.numpy as jnp

from ..admm.residuals import (
    Forces,
    column_error,
    dual_rounding,
    forces_at,
    residuals,
    scaled_residuals,
)
from ..base.pytrees import Array, Blocks, epsilon, packed, total
from ..base.reductions import squares, sums
from ..problem.form import Form
from ..problem.state import State
from ..results.criteria import (
    multiplier_drift,
    off_the_equations,
    own_scale_bound,
    scaled_errors,
    worst_error,
)
from ..results.status import ROUNDING_LEVEL
from .plan import Plan
from .progress import Errors
from .read import Inputs


@dataclasses.dataclass(frozen=True)
class Measurement:
    errors: Errors
    finite: Array
    lag: Array  # the dual residual over the primal one, in the scaled problem
    feasible: Array  # whether the constraint holds to rounding
    forces: Forces  # on x


def measure(
    inputs: Inputs,
    plan: Plan,
    form: Form,
    state: State,
    sigma: Array,
    curvature: Blocks | None = None,
) -> Measurement:
    """From exact products.

    Newton's method gives the `curvature` of f, since it reaches the rounding in f's gradient.
    """
    setup, forces = plan.setup, forces_at(form, state)
    sizes = scaled_residuals(form, state, setup.scaling, forces)
    primal, dual = scaled_errors(sizes, setup.unit, (sigma, setup.sigma), curvature is not None)
    scaled = [primal, dual] if inputs.options.scale else []
    if scaled and form.x.prox.polyhedral and form.y.prox.polyhedral:
        scaled.append(multiplier_drift(sizes, setup.unit, sigma, inputs.tol))
    if scaled and setup.least_cost is not None:
        own = column_error(form, state, setup.scaling, forces, setup.least_cost)
        scaled.append(own * inputs.tol / own_scale_bound(inputs.tol))
    if plan.spacing is not None:
        scaled.append(off_the_equations(primal, plan.spacing, inputs.tol))

    reported = inputs.model.reported(form, state)
    share = 0 if plan.collinear is None else plan.collinear * inputs.tol
    share *= jnp.maximum(setup.unit, sizes.dual_size)
    rounding = curvature and dual_rounding(reported, curvature, setup.scaling, share)
    own_forces = forces if reported is state else forces_at(form, reported)
    of_form = residuals(form, reported, own_forces, rounding)
    if curvature is None:  # Far out, a step of (17) is lost in the last digits, as is its residual.
        (extent,) = sums(squares(state.coordinates[:2], setup.scaling.columns))
        hidden = epsilon(sigma) * sigma * extent
        of_form = dataclasses.replace(of_form, at_stake=of_form.at_stake + hidden)
    quality = inputs.model.assess(form, reported, of_form)

    scales = state.x.majorizer_scale, state.y.majorizer_scale
    finite = jnp.isfinite(total([*jax.tree.leaves(sizes), *scales]))
    worst = jnp.where(finite, worst_error(quality, inputs.tol, *scaled), jnp.inf)
    flags = finite * (1 + (primal < ROUNDING_LEVEL * epsilon(sigma)))
    numbers = quality.primal, quality.dual, quality.gap, jnp.maximum(primal, dual), worst
    *errors, lag, flags = packed(
        *(jnp.asarray(n, sigma.dtype) for n in (*numbers, dual / primal, flags))
    )
    return Measurement(Errors(*errors), flags > 0, lag, flags > 1, forces[0])
