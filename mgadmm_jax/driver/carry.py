"""What the loop carries from one check to the next, and where it starts."""

import jax.numpy as jnp
import optax

from ..base.pytrees import Array, pytree
from ..problem.form import State, state_at
from ..problem.model import Coordinates, Quality
from ..tuning.anderson import Anderson
from ..tuning.fixed_point import Accelerator, argument
from ..tuning.halpern import Halpern
from ..tuning.handover import Polisher
from ..tuning.mixed_precision import Anchor, anchored
from ..tuning.penalty import Penalty, start_penalty
from ..tuning.surrogate import Surrogate
from .history import History, empty_history
from .job import Job
from .plan import Plan
from .status import (
    RUNNING,
    Status,
)
from .warm_start import WarmStart, starting_point


@pytree
class Report:
    """The last finite point that was judged, and the verdict."""

    state: State
    quality: Quality
    status: Array
    iterations: Array
    sigma: Array

    @property
    def record(self) -> History:
        return History(self.iterations, self.quality.primal, self.quality.dual, self.sigma)


@pytree
class Carry:
    """All that changes."""

    count: Array
    checks: Array
    review_at: Array
    state: State
    penalty: Penalty
    accelerator: Accelerator | None
    accelerating: Array
    polisher: Polisher | None
    anchor: Anchor | None
    surrogate: Surrogate | None
    best: tuple[Array, Array]  # the error when it last halved, and the iteration of that
    report: Report
    ray: Coordinates | None
    history: History

    @property
    def running(self) -> Array:
        return self.report.status == RUNNING


def start(job: Job, plan: Plan, warm: WarmStart | None) -> Carry:
    """The carry before the first iteration."""
    form, options, scheme = plan.form(job.model), job.options, plan.scheme
    point, carried = starting_point(job.model, form, warm, plan.sigma)
    state, sigma = state_at(form, *point), carried if options.adapt else plan.sigma
    penalty = start_penalty(form, scheme, state, sigma, plan.sigma, options.adapt)
    accelerator: Accelerator | None = None
    if options.accelerator and form.extrapolates:
        like = argument(form, scheme, state.x, state.y, state.z)
        quadratic = form.x.traits.quadratic and form.y.traits.quadratic
        anderson = options.accelerator == "anderson"
        accelerator = Anderson.start(like) if anderson else Halpern.start(like, quadratic)
    zero, unknown = jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, form.c.dtype)
    status = jnp.where(job.valid & plan.admissible, zero + RUNNING, int(Status.INVALID_INPUT))
    return Carry(
        count=zero,
        checks=zero,
        review_at=zero,
        state=state,
        penalty=penalty,
        accelerator=accelerator,
        accelerating=jnp.asarray(accelerator is not None),
        polisher=None if plan.newton is None else Polisher.start(state, sigma),
        anchor=None if plan.coarse is None else anchored(form, state)[1],
        surrogate=None if accelerator is None else Surrogate.start(form),
        best=(unknown, zero),
        report=Report(state, Quality(*[unknown] * 4), status, zero, penalty.sigma),
        ray=None if form.always_solvable else optax.tree.zeros_like(point),
        history=empty_history(form.c.dtype),
    )
