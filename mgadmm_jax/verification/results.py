"""`verify`: a result's claim, recomputed from the user's data and the returned arrays alone."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ..admm.curvature import guess_majorizer
from ..admm.first_sigma import dual_unit, least_cost
from ..admm.residuals import (
    Forces,
    column_error,
    dual_rounding,
    forces_at,
    relative,
    residuals,
    scaled_residuals,
)
from ..admm.scaling import equilibrate
from ..base.pytrees import Array, Data, inner, largest, norm, ratio
from ..driver.read import default_tolerance
from ..driver.warm_start import completed, solution_shapes
from ..interpreter.programs import Runner
from ..newton.flatness import looks_collinear
from ..problem.domain import has_a_barrier, with_edges
from ..problem.form import Form, Side
from ..problem.model import OBJECTIVE_SLACK, Certificate, Model
from ..problem.state import State, Variable, state_at
from ..results.certificates import Trial, certificate_tolerance, descent_ray, farkas_ray
from ..results.criteria import own_scale_bound
from ..results.result import Result, require_single
from ..results.status import Status
from .verdict import Verdict, read_in_float64

# A solve's subgradients are not part of its result, and rebuilding them loses a little.
ALLOWANCE = 10
# Each prox step gives a valid subgradient. Short ones suit exact structure, long ones rounded data.
STEP_SHARES = (1.0, 1e-2, 1e-4, 1e-6)
# With entries of very unlike sizes only a narrow range serves. So a failure gets more steps, both
# as they are and in the scaled problem.
FINER_SHARES = (*np.logspace(0, -8, 33).tolist(), 1e3, 1e6, 1e9)


def verify(problem: Model, result: Result, tol: float | None = None) -> Verdict:
    """Check one result in float64, trusting none of its own figures.

    For a solution it recomputes the relative residuals of (15), the duality gap where the model has
    one, and the objective. They must be within 10 `tol`; the default is that of `solve`. For an
    infeasible or unbounded problem it checks the certificate.

    >>> import mgadmm_jax as mg
    >>> model = mg.models.QP(P=[[2.0]], q=[-4.0], A=[[1.0]], l=[0.0], u=[1.0])
    >>> verify(model, mg.solve(model)).ok
    True
    """
    require_single(result)
    if tol is not None and not tol > 0:
        raise ValueError(f"tol must be positive, not {tol!r}")
    status, like = Status(int(result.status)), np.asarray(result.objective)
    solution, certificate = jax.tree.map(
        lambda part: np.asarray(part, np.promote_types(np.asarray(part).dtype, np.float64)),
        (result.solution, result.certificate),
    )
    tol = tol or default_tolerance(like.dtype)
    with jax.enable_x64(True):
        model = with_edges(read_in_float64(problem))
        solution = completed(solution, solution_shapes(model))
        if status in (Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE):
            of_z = (status == Status.PRIMAL_INFEASIBLE) != model.solved_through_dual
            return _judge_certificate(model, certificate, status, of_z, like)
        bound, trials = ALLOWANCE * tol, []
        for program, shares in (
            (_errors, STEP_SHARES),
            (_errors, FINER_SHARES),
            (_scaled_errors, FINER_SHARES),
            (_unmoved_errors, FINER_SHARES),
        ):
            found = (Runner(model)(program, solution, float(like), share, tol) for share in shares)
            trials += [{name: _number(error) for name, error in trial.items()} for trial in found]
            errors = min(trials, key=lambda trial: max(trial.values()))
            if max(errors.values()) <= bound:
                break
    faults = [f"{name} error {error:.1e}" for name, error in errors.items() if error > bound]
    if faults:
        return Verdict(False, f"not a solution to within {bound:.0e}: {', '.join(faults)}", errors)
    return Verdict(True, f"a solution to within {max(errors.values()):.1e}", errors)


def _number(error: Data) -> float:
    return float(np.nan_to_num(np.asarray(error), nan=np.inf, posinf=np.inf))


def _scaled_errors(model: Model, *arguments: Any, unmoved: bool = False) -> dict[str, Array]:
    metrics = equilibrate(model.form()).columns
    return _errors(model, *arguments, metrics=metrics, unmoved=unmoved)  # type: ignore[misc]


def _unmoved_errors(model: Model, *arguments: Any) -> dict[str, Array]:
    """For a gradient so steep that the shortest step would change it beyond recognition."""
    return _scaled_errors(model, *arguments, unmoved=True)


def _errors(
    model: Model,
    solution: Any,
    objective: Array,
    share: Array,
    tol: Array,
    metrics: tuple = ((), ()),
    unmoved: bool = False,
) -> dict[str, Array]:
    form = model.form()
    given = state_at(form, *model.start(form, solution))
    x, y = (
        _snapped(side, at, given.z, share, metric, unmoved)
        for side, at, metric in zip(form.sides, given.variables, metrics, strict=True)
    )
    state = State(x, y, given.z)
    curved = dataclasses.replace(form.x, guess=guess_majorizer(form, form.x, x.blocks))
    curvature = tuple(block.curvature_diagonal() for block in form.blocks(curved))
    whole, collinear = dataclasses.replace(form, x=curved), looks_collinear(form)
    scaling, forces, allowed = equilibrate(whole), forces_at(form, state), jnp.zeros_like(tol)
    if collinear is not None:
        unit = dual_unit(whole, scaling, model.cold_start(form)[:2])
        size = jnp.maximum(unit, scaled_residuals(form, state, scaling, forces).dual_size)
        allowed = collinear * ALLOWANCE * tol * size
    rounding = dual_rounding(state, curvature, scaling, allowed)
    of_form = residuals(form, state, forces, rounding)
    quality, recomputed = model.assess(form, state, of_form), model.objective(form, state)
    pairs = zip(state.variables, given.variables, strict=True)
    moves = [relative(a.blocks[0] - b.blocks[0], b.blocks[0]) for a, b in pairs if b.blocks]
    # Through the dual, the user's primal variable is the form's multiplier.
    stray, rest = (largest(*moves), of_form.dual)[:: -1 if model.solved_through_dual else 1]
    dual = largest(quality.dual, rest)
    if (least := least_cost(whole, scaling, model.cold_start(form)[:2])) is not None:
        own = column_error(form, state, scaling, forces, least)
        dual = largest(dual, own * tol / own_scale_bound(tol))
    gain = _gain_along_itself(form, state, forces[0]) / (1 + abs(recomputed)) / OBJECTIVE_SLACK
    return {
        "primal": largest(quality.primal, stray, quality.own_scale * tol / own_scale_bound(tol)),
        "dual": dual,
        "gap": largest(quality.gap, gain, quality.unreported if has_a_barrier(form) else 0),
        "objective": abs(recomputed - objective) / (1 + abs(recomputed)),
    }


def _gain_along_itself(form: Form, state: State, on: Forces) -> Data:
    """What the Lagrangian gains if x is scaled. Far along -log x, that is all that shows."""
    if form.x.traits.quadratic:
        return 0.0

    def along(factor: Array) -> Array:
        blocks = optax.tree.scale(factor, state.x.blocks)
        return form.x.smooth_value(blocks, factor * state.x.image)

    slope = abs(inner(state.x.blocks, on.residual))
    return jnp.fmin(slope, slope**2 / abs(2 * jax.grad(jax.grad(along))(1.0)))


def _snapped(
    side: Side, at: Variable, z: Array, share: Array, metric: tuple, unmoved: bool
) -> Variable:
    """The variable after a short prox step, which supplies the subgradient."""
    if not at.blocks:
        return at
    gradients, adjoint_terms, _ = Forces.on(side, at, z).terms
    x, wanted = at.blocks[0], -gradients[0] - adjoint_terms[0]
    step = share * (1 + norm(x)) / (1 + largest(norm(gradients), norm(adjoint_terms)))
    if metric:
        weights = side.prox.supported_metric(metric[0] + 0 * x, jnp.mean)
        force = largest(*(norm(part[0], 1 / weights) for part in (gradients, adjoint_terms)))
        step = share * ratio(norm(x, weights), force, 1) / weights
    target = jax.lax.optimization_barrier(x + step * wanted)
    if unmoved:  # Along a subgradient, the prox leads back to x.
        target = jax.lax.optimization_barrier(x + (target - side.prox.kernel(target, step)))
    blocks = side.prox.kernel(target, step), *at.blocks[1:]
    subgradient = (target - blocks[0]) / step
    return dataclasses.replace(
        at, blocks=blocks, images=side.images(blocks), subgradient=subgradient
    )


def _judge_certificate(
    model: Model, certificate: Certificate | None, status: Status, of_z: bool, like: Data
) -> Verdict:
    if certificate is None:
        return Verdict(False, f"{status.name} comes without a certificate", {})
    tolerance = ALLOWANCE * certificate_tolerance(like)
    proved = Runner(model)(_proofs, certificate, tolerance)[0 if of_z else 1]
    outcome = "proves" if proved else "does not prove"
    return Verdict(bool(proved), f"the certificate {outcome} {status.name}", {})


def _proofs(model: Model, certificate: Certificate, tolerance: Array) -> tuple[Array, Array]:
    form: Form = model.form()
    scaling, ray = equilibrate(form), model.ray(form, certificate)
    # The slack's nearest point to zero holds the bounds, and so shows the size of each row.
    y = form.zeros(form.y)
    y = (form.y.prox.kernel(y[0], jnp.asarray(1e-9)),) if form.y.is_bare else y
    origin = state_at(form, form.zeros(form.x), y, jnp.zeros_like(form.c))
    trial = Trial.at(form, scaling, origin, tolerance)
    return farkas_ray(trial, ray[2])[0], descent_ray(trial, ray)[0]
