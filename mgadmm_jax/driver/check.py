"""How far a point is from a solution. The points of both phases are measured here."""

import dataclasses

import jax
import jax.numpy as jnp

from ..admm.residuals import (
    column_error,
    dual_rounding,
    forces_at,
    residuals,
    scaled_residuals,
)
from ..admm.storage import restored
from ..base.loops import Flag, Real, Scalars
from ..base.pytrees import Array, Blocks, epsilon, pytree, total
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
from .run import Candidate


@pytree
class Measurement(Scalars):
    """What the check of a point has seen."""

    errors: Errors
    finite: Flag
    lag: Real  # the dual residual over the primal one, in the scaled problem
    feasible: Flag  # whether the constraint holds to rounding


def measure(
    inputs: Inputs, plan: Plan, form: Form, candidate: Candidate, by_newton: Array | bool
) -> Measurement:
    """The check of a step's point."""
    state = restored(form, candidate.state)
    return measure_state(inputs, plan, form, state, candidate.sigma, by_newton, candidate.curvature)


def measure_state(
    inputs: Inputs,
    plan: Plan,
    form: Form,
    state: State,
    sigma: Array,
    by_newton: Array | bool = False,
    curvature: Blocks = (),
) -> Measurement:
    """The KKT residuals of a point, from exact products.

    Newton's method reaches the rounding in f's gradient, which follows from f's `curvature`.
    """
    setup, forces = plan.setup, forces_at(form, state)
    sizes = scaled_residuals(form, state, setup.scaling, forces)
    primal, dual = scaled_errors(sizes, setup.unit, (sigma, setup.sigma), by_newton)
    scaled = [primal, dual] if inputs.options.scale else []
    if scaled and form.x.prox.polyhedral and form.y.prox.polyhedral:
        scaled.append(multiplier_drift(sizes, setup.unit, sigma, inputs.tol))
    if scaled and setup.least_cost is not None:
        own = column_error(form, state, setup.scaling, forces, setup.least_cost)
        scaled.append(own * inputs.tol / own_scale_bound(inputs.tol))
    if plan.spacing is not None:
        violation = dual if inputs.model.solved_through_dual else primal
        scaled.append(off_the_equations(violation, plan.spacing, inputs.tol))

    reported = inputs.model.reported(form, state)
    rounding = None
    if by_newton is not False:
        share = 0 if plan.collinear is None else plan.collinear * inputs.tol
        share *= jnp.maximum(setup.unit, sizes.dual_size)
        parts = dual_rounding(reported, curvature, setup.scaling, share)
        rounding = tuple(jnp.where(by_newton, part, 0) for part in parts)
    own_forces = forces if reported is state else forces_at(form, reported)
    of_form = residuals(form, reported, own_forces, rounding)
    if by_newton is not True:  # Far out, a step of (17) is lost in the last digits.
        (extent,) = sums(squares(state.coordinates[:2], setup.scaling.columns))
        hidden = jnp.where(by_newton, 0, epsilon(sigma) * sigma * extent)
        of_form = dataclasses.replace(of_form, at_stake=of_form.at_stake + hidden)
    quality = inputs.model.assess(form, reported, of_form)

    scales = state.x.majorizer_scale, state.y.majorizer_scale
    finite = jnp.isfinite(total([*jax.tree.leaves(sizes), *scales]))
    worst = jnp.where(finite, worst_error(quality, inputs.tol, *scaled), jnp.inf)
    numbers = quality.primal, quality.dual, quality.gap, jnp.maximum(primal, dual), worst
    errors = Errors(*(jnp.asarray(number, sigma.dtype) for number in numbers))
    feasible = finite & (primal < ROUNDING_LEVEL * epsilon(sigma))
    return Measurement(errors, finite, dual / primal, feasible)
