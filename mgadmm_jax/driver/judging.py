"""The check at the end of each trip: residuals, certificates and the status."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax

from ..base.batching import when
from ..base.pytrees import Array, epsilon, select
from ..iteration.residuals import ScaledResiduals, residuals, scaled_residuals
from ..problem.form import Form, State
from ..problem.model import Coordinates
from ..tuning.certificates import find_ray
from .carry import Carry, Report
from .history import recorded
from .job import Job
from .plan import Plan
from .status import (
    ROUNDING_LEVEL,
    decide,
    is_below_rounding,
    multiplier_drift,
    scaled_errors,
    worst_error,
)

CHECKS_PER_CERTIFICATE = 4
# At the level of rounding, a run that has not halved its error for this long is given up.
PATIENCE = 300


def judge(
    job: Job, plan: Plan, form: Form, carry: Carry, candidate: State
) -> tuple[Carry, tuple[Array, Array]]:
    """Update the report. Also returns the scaled primal and dual errors."""
    sigma, running = carry.penalty.sigma, carry.running
    sizes = scaled_residuals(form, candidate, plan.scaling.rows, plan.scaling.columns)
    errors = scaled_errors(sizes, plan.unit, (sigma, plan.sigma))
    quality = job.model.assess(form, candidate, residuals(form, candidate))
    quality = jax.tree.map(lambda part: jnp.asarray(part, sigma.dtype), quality)
    finite = jnp.isfinite(
        sum(jax.tree.leaves(sizes)) + candidate.x.stiffness + candidate.y.stiffness
    )
    scaled = [*errors] if job.options.scale else []
    if scaled and form.x.prox.polyhedral and form.y.prox.polyhedral:
        scaled.append(multiplier_drift(sizes, plan.unit, sigma, job.tol))
    error = jnp.where(finite, worst_error(quality, *scaled), jnp.inf)

    best = select(error < carry.best[0] / 2, (error, carry.count), carry.best)
    at_rounding = jnp.maximum(*errors) < ROUNDING_LEVEL * epsilon(sigma)
    futile = is_below_rounding(job.tol) | (at_rounding & (job.tol > 0))
    exhausted = (carry.count >= job.max_iter) | (futile & (carry.count > 2 * best[1] + PATIENCE))
    infeasible, unbounded, ray = _certify(
        job, plan, form, dataclasses.replace(carry, best=best), candidate, sizes
    )
    # The first NaN of an accelerated run is blamed on extrapolation, which then stops.
    broken = ~finite & (~carry.accelerating | exhausted)
    status = decide(error, job.tol, broken, infeasible, unbounded, exhausted)

    kept = carry.report
    judged = select(finite & running, (candidate, quality), (kept.state, kept.quality))
    verdict = select(
        running, (status, carry.count, sigma), (kept.status, kept.iterations, kept.sigma)
    )
    report = Report(*judged, *verdict)
    carry = dataclasses.replace(
        carry,
        checks=carry.checks + 1,
        state=select(finite, carry.state, report.state),
        accelerator=carry.accelerator and carry.accelerator.restarted(~finite),
        accelerating=carry.accelerating & finite,
        best=best,
        report=report,
        ray=ray,
        history=recorded(carry.history, carry.checks, report.record),
    )
    return carry, errors


def _certify(
    job: Job, plan: Plan, form: Form, carry: Carry, candidate: State, sizes: ScaledResiduals
) -> tuple[Any, Any, Any]:
    """Whether the user's problem is infeasible, whether it is unbounded, and the ray."""
    if carry.ray is None or not job.options.detect:
        return False, False, carry.ray
    due = ((carry.checks + 1) % CHECKS_PER_CERTIFICATE == 0) & carry.running & (job.tol > 0)
    # While the error keeps halving there is no call for a search, which may cost several eigh.
    due &= carry.count >= carry.best[1] + CHECKS_PER_CERTIFICATE * form.check_every

    def drift() -> Coordinates:
        """The iteration's, and every other time that of polishing, whose steps are far longer."""
        x, y, z = optax.tree.sub(candidate.coordinates, carry.report.state.coordinates)
        if carry.polisher is not None:
            turn = carry.checks // CHECKS_PER_CERTIFICATE % 2 == 1
            polished = turn & jnp.isfinite(carry.polisher.run.infeasibility)
            first, z = select(polished, carry.polisher.run.drift, (x[0], z))
            x = (first,)
        return x, y, z

    infeasible, unbounded, ray = when(
        due,
        lambda: find_ray(form, plan.scaling, candidate, drift(), sizes),
        (jnp.asarray(False), jnp.asarray(False), carry.ray),
    )
    if job.model.solved_through_dual:
        return unbounded, infeasible, ray
    return infeasible, unbounded, ray
