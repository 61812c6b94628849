"""The first phase: iterations of (17), with a check after every few."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..admm.stages.stage import Check, Review, Step
from ..admm.stages.unrolling import branch_free
from ..admm.storage import needed, restored, stored
from ..admm.updates import Midpoint
from ..base import loops
from ..base.batching import any_member, batch_max, batch_min
from ..base.pytrees import Array, Data, pytree, select
from ..problem.form import Form
from ..problem.model import Coordinates
from ..problem.state import State
from ..results.criteria import decide, is_futile, is_solved, provisional
from ..results.history import Log
from ..results.status import Status
from .check import measure
from .plan import Plan
from .progress import Progress
from .read import LARGEST_MAX_ITER, Inputs
from .run import Run

_Unchecked = tuple[State, tuple]  # what the next step reads, and the stages' memory


@pytree
class AdmmState:
    """Under `vmap` all members share the last two fields, so that they are checked together."""

    state: State
    progress: Progress
    log: Log
    memory: tuple  # of the stages
    count: Data  # the iterations so far
    strides: Data  # before the next check come this many times `plan.stride` unchecked steps

    def restarted(self, state: State, progress: Progress, count: Data) -> "AdmmState":
        """From a point that Newton's method has found. The next step is checked at once."""
        return AdmmState(state, progress, self.log, self.memory, count, np.zeros((), np.int32))

    def within(self, steps: float, stride: int) -> "AdmmState":
        """With its next check after at most so many steps, since a program cannot be stopped."""
        if steps > self.strides * stride:
            return self
        return dataclasses.replace(self, strides=np.asarray(steps // max(stride, 1), np.int32))

    def run(self, ray: Coordinates | None) -> Run:
        return Run(self.state, self.progress, self.log, ray)


def plain_step(plan: Plan, form: Form, count: Data) -> Step:
    """The step before any stage has changed it."""
    return Step(form, plan.setup.scheme, plan.setup.sigma, plan.setup.scaling, count)


def begin(inputs: Inputs, plan: Plan, run: Run) -> AdmmState:
    """The stages begin afresh, from the run's point and sigma."""
    form, progress = plan.setup.form(inputs.model), run.progress
    if (admissible := plan.setup.admissible) is not None:
        status = jnp.where(admissible, progress.status, np.int32(Status.INVALID_INPUT))
        progress = progress.replace(status=status)
    step = plain_step(plan, form, np.zeros((), np.int32))
    if inputs.options.adapt:
        sigma = jnp.where(progress.sigma > 0, progress.sigma, step.sigma)
        step = dataclasses.replace(step, sigma=sigma)
    memory, count = plan.stages.init(step, restored(form, run.state)), progress.iterations
    count = batch_max(jnp.where(progress.running, count, 0)) if plan.batched else count
    strides = np.asarray(not plan.stages.needs_a_check, np.int32)
    return AdmmState(run.state, progress, run.log, memory, count, strides)


def iterate(
    inputs: Inputs, plan: Plan, admm: AdmmState, until: Data, most_steps: Data
) -> AdmmState:
    """Until every member has a status, or to the first check from the iteration `until` on."""
    form = plan.setup.form(inputs.model)
    until = until if most_steps is None else jnp.minimum(until, admm.count + most_steps)

    def going(admm: AdmmState) -> Array:
        running = any_member(admm.progress.running) if plan.batched else admm.progress.running
        return running & (admm.count < until)

    def strides_due(admm: AdmmState) -> Array:
        # Near the limit, the steps are taken one at a time.
        left = inputs.max_iter - admm.progress.iterations
        if plan.batched:
            left = batch_min(jnp.where(admm.progress.running, left, LARGEST_MAX_ITER))
        return jnp.minimum(admm.strides, jax.lax.div(left - 1, np.int32(max(plan.stride, 1))))

    def interval(admm: AdmmState, strides: Data, form: Form = form) -> AdmmState:
        """Unchecked steps, one step on the exact problem, and the check."""
        state, memory = _unchecked_steps(plan, form, admm, strides)
        step = plan.stages.wrap(plain_step(plan, form, admm.count + strides * plan.stride), memory)
        step = dataclasses.replace(step, form=form)
        midpoint = step.first_half(restored(form, state))
        return _checked(inputs, plan, dataclasses.replace(admm, memory=memory), step, midpoint)

    if not (inputs.profile.round_trips and plan.stride):
        return loops.while_loop(going, lambda admm: interval(admm, strides_due(admm)), admm)

    def single_then_unrolled(admm: AdmmState) -> AdmmState:
        """On a GPU each test is a round trip to the host, so an interval has a static length."""
        if most_steps is None:
            admm = interval(admm, 0)
        else:  # Where a slice ends must not matter.
            admm = loops.while_loop(
                lambda at: going(at) & (strides_due(at) == 0), lambda at: interval(at, 0), admm
            )
        with jax.named_scope(f"intervals_of_{plan.stride + 1}"):  # for those who read the program
            return loops.while_loop(
                lambda at: going(at) & (strides_due(at) > 0),
                lambda at: interval(at, 1, branch_free(form)),
                admm,
            )

    return loops.while_loop(going, single_then_unrolled, admm)


def _unchecked_steps(plan: Plan, form: Form, admm: AdmmState, strides: Data) -> _Unchecked:
    """The stages may make these cheaper, and extrapolate them."""
    stages, scheme = plan.stages, plan.setup.scheme

    def one_step(count: Array, carried: _Unchecked, ends_stride: bool = False) -> _Unchecked:
        state, memory = carried
        step = dataclasses.replace(plain_step(plan, form, count), ends_stride=ends_stride)
        step = stages.wrap(step, memory)
        midpoint, memory = stages.extrapolate(step, step.first_half(restored(form, state)), memory)
        return needed(form, scheme, step.second_half(midpoint)), memory

    def one_stride(number: Data, carried: _Unchecked) -> _Unchecked:
        first, alike = admm.count + number * plan.stride, plan.stride - stages.periodic
        carried = _repeat(alike, lambda k, carried: one_step(first + k, carried), carried)
        return one_step(first + alike, carried, ends_stride=True) if stages.periodic else carried

    start = needed(form, scheme, admm.state), admm.memory
    return _repeat(strides if plan.stride else 0, one_stride, start)


def _repeat(times: Data, body: Callable[..., _Unchecked], carried: _Unchecked) -> _Unchecked:
    if isinstance(times, int) and times < 2:
        return body(0, carried) if times else carried
    times = np.int32(times) if isinstance(times, int) else times
    return jax.lax.fori_loop(np.int32(0), times, body, carried)


def _checked(
    inputs: Inputs, plan: Plan, admm: AdmmState, step: Step, midpoint: Midpoint
) -> AdmmState:
    """After this step and its check. A member that had finished keeps its point and progress."""
    form, before, count = step.form, admm.progress, step.count + 1
    found = step.second_half(midpoint)
    measured = measure(inputs, plan, form, found, step.sigma)
    errors, finite = measured.errors, measured.finite
    iterations = before.iterations + (count - admm.count) if plan.batched else count
    halved = errors.worst < before.best_error / 2
    halved_at = jnp.where(halved, iterations, before.halved_at)

    check = Check(
        step=step,
        midpoint=midpoint,
        state=found,
        forces=measured.forces,
        error=errors.worst,
        finite=finite,
        gave_up=form.may_give_up and before.running & ~finite,
        lag=measured.lag,
        feasible=measured.feasible,
        since=admm.count,
        stalled=iterations - halved_at,
    )
    accepted = finite & before.running if plan.batched else finite
    state = restored(form, select(accepted, stored(form, found), admm.state))
    # Before a single step, Newton's method may have moved the point.
    review = Review(state, step.sigma, np.int32(1), restart=count == admm.count + 1)
    review, memory = plan.stages.review(check, review, admm.memory)

    futile = is_futile(errors.scaled, inputs.tol, iterations, halved_at, inputs.options.impatient)
    exhausted = (iterations >= inputs.max_iter) | futile
    outcomes = {
        Status.NON_FINITE: ~finite & (exhausted | jnp.logical_not(review.excused)),
        Status.SOLVED: is_solved(errors.worst, inputs.tol),
        Status.MAX_ITERATIONS: exhausted,
    }
    progress = before.replace(
        status=provisional(decide(outcomes), plan.doubt, before.refutations),
        errors=select(finite, errors, before.errors),
        sigma=review.sigma,
        best_error=jnp.where(halved, errors.worst, before.best_error),
        halved_at=halved_at,
        iterations=iterations,
        checks=before.checks + 1,
        no_minimiser=before.no_minimiser & ~outcomes[Status.SOLVED],
    )
    recovering = ~finite
    if plan.batched:
        progress = select(before.running, progress, before)
        recovering = any_member(recovering & progress.running)
    log = admm.log.recorded(before.checks, progress.iterations, jnp.stack(progress.logged))
    strides = jnp.where(recovering, 0, review.strides)
    return AdmmState(stored(form, review.state), progress, log, memory, count, strides)
