"""An attempt of a finisher. Each of its points gets the same check as those of (17)."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import namespace
from ..base.batching import any_member, batch_mean
from ..base.pytrees import Array, Data, packed, pytree, select
from ..iteration.basis import Basis
from ..iteration.storage import restored, stored
from ..newton.finisher import Setting
from ..newton.standard import Standard
from ..problem.model import Coordinates
from ..problem.state import State
from ..results.criteria import decide, is_accurate, is_solved
from ..results.status import Status
from .carry import Tally
from .check import read
from .plan import Turn
from .read import Job

# (17) is given a point only if that is this much better than its own.
GAIN = 10
# After a failed attempt, (17) gets at least one part in this many of the attempt's time.
TIME_SHARE = 4
# Solvable problems may seem to diverge in their first steps.
FIRST_SUSPICION = 15
MOST_STEPS = 2000
# A chunk's first attempt ends once no more than this share of its members want another step.
LEAST_SHARE = 0.15


class _Numbers(NamedTuple):
    open: Array  # 1 or 0, like the next
    diverging: Array
    steps: Array
    progressed_at: Array
    halved: Array  # the error when it last halved
    bar: Array  # the error that a point must beat
    primal_extent: Array
    dual_extent: Array


@pytree
class Attempt:
    """Where an attempt stands. It pauses for the clock, and for a test of its drift."""

    numbers: Data
    drift: Coordinates | None

    @classmethod
    def none(cls, ray: Coordinates | None, tally: Tally, wanted: Data) -> "Attempt":
        """One that has taken no step, with a drift like this ray."""
        xp, error = namespace(tally.figures, wanted), tally.error
        zero = xp.zeros_like(error)
        return cls(
            xp.stack(
                _Numbers(zero + wanted, zero, zero, zero, zero + np.inf, error / GAIN, zero, zero)
            ),
            ray,
        )

    @property
    def open(self) -> Data:
        return _Numbers(*self.numbers).open > 0

    @property
    def diverging(self) -> Data:
        return _Numbers(*self.numbers).diverging > 0

    @property
    def extent(self) -> tuple[Data, Data]:
        return _Numbers(*self.numbers)[-2:]

    def tested(self, proved: Data) -> "Attempt":
        """After the test of its drift. A proof ends it."""
        numbers = _Numbers(*self.numbers)
        return Attempt(jnp.stack(numbers._replace(open=numbers.open * ~proved)), self.drift)


def _setting(
    job: Job, basis: Basis, turn: Turn, state: State, tally: Tally, attempts: Data
) -> Setting:
    form = basis.form(job.model)
    problem, state = Standard.of(form), restored(form, state)
    return Setting(
        problem=problem,
        units=problem.units(basis.scaling, problem.point(state)[0]),
        hessian=turn.solver.constant_hessian(problem),
        state=state,
        error=tally.scaled_error,
        sigma=tally.sigma,
        unit=basis.unit,
        tol=job.tol,
        error_at=lambda point: read(job, basis, form, point, tally.sigma).error,
        iterations_left=job.max_iter - tally.iterations - 1,
        attempts=attempts,
        wanted=jnp.asarray(True),
    )


@jax.jit
def _started(job: Job, basis: Basis, turn: Turn, state: State, tally: Tally) -> Any:
    return turn.finisher.start(_setting(job, basis, turn, state, tally, 0))


def blank_state(job: Job, basis: Basis, turn: Turn, state: State, tally: Tally) -> Any:
    """The buffers of a finisher, in NumPy."""
    shapes = _started.eval_shape(job, basis, turn, state, tally)
    return jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)


def finish(
    job: Job,
    basis: Basis,
    turn: Turn,
    state: State,
    tally: Tally,
    counts: Array,
    attempt: Attempt,
    own: Any,
    most_steps: Data,
) -> tuple[State, Tally, Array, Attempt, Any]:
    """Take up to this many steps. `state` and `tally` stay those of the best point."""
    finisher, (taken, attempts, resume_at) = turn.finisher, counts
    first = _Numbers(*attempt.numbers)
    setting = _setting(job, basis, turn, state, tally, attempts)
    form, stiffness = setting.problem.original, (state.x.stiffness, state.y.stiffness)
    curvature = setting.problem.blocks(setting.units.curvature)[: len(form.x.shapes)]
    own = finisher.resume(
        dataclasses.replace(setting, paused=first.diverging > 0), own, first.steps == 0
    )

    def step(carry: tuple) -> tuple:
        state, figures, iterations, attempt, own, count = carry
        before, wanted = _Numbers(*attempt.numbers), attempt.open
        left = job.max_iter - iterations - 1
        proposal = finisher.step(
            dataclasses.replace(setting, wanted=wanted, iterations_left=left), own
        )
        point = proposal.state.with_stiffness(*stiffness)
        reading = read(job, basis, form, point, tally.sigma, curvature)
        error, steps = reading.error, before.steps + 1
        best = dataclasses.replace(tally, figures=figures).error
        solved = is_solved(error, job.tol)
        better = wanted & ((error < before.bar) | (solved & (error < best)))
        halved = error < before.halved / 2
        progressed_at = jnp.where(halved | proposal.progressed, steps, before.progressed_at)
        # A point that only just meets the tolerance gets one more step, which gains many digits.
        done = is_accurate(error, job.tol) | ((steps > 1) & is_solved(best, job.tol))
        going = ~(done | proposal.failed) & (
            steps < jnp.minimum(progressed_at + proposal.patience, MOST_STEPS)
        )
        if turn.batched and not finisher.cost:
            going &= (attempts > 0) | (
                batch_mean((wanted & going).astype(error.dtype)) > LEAST_SHARE
            )
        numbers = _Numbers(
            open=going,
            diverging=going & proposal.diverging & (steps >= FIRST_SUSPICION) & ~solved,
            steps=steps,
            progressed_at=progressed_at,
            halved=jnp.where(halved, error, before.halved),
            bar=jnp.where(better, error, before.bar),
            primal_extent=proposal.extent[0],
            dual_extent=proposal.extent[1],
        )
        drift = attempt.drift
        if turn.detect and proposal.drift is not None:
            du, dz = proposal.drift
            drift = form.ray_like(setting.problem.ray(du, dz))
        following = (
            Attempt(packed(*(jnp.asarray(part, error.dtype) for part in numbers)), drift),
            proposal.own,
        )
        attempt, own = select(wanted, following, (attempt, own)) if turn.batched else following
        state, figures = select(better, (stored(form, point), reading.figures), (state, figures))
        return state, figures, iterations + proposal.iterations, attempt, own, count + 1

    def going(carry: tuple) -> Array:
        attempt, count = carry[3], carry[5]
        return any_member(attempt.open) & ~any_member(attempt.diverging) & (count < most_steps)

    attempt = Attempt(jnp.stack(first._replace(diverging=0 * first.diverging)), attempt.drift)
    state, figures, iterations, attempt, own, _ = jax.lax.while_loop(
        going, step, (state, tally.figures, tally.iterations, attempt, own, np.int32(0))
    )
    steps = _Numbers(*attempt.numbers).steps.astype(np.int32)
    ended = (first.open > 0) & ~attempt.open
    tally = dataclasses.replace(tally, figures=figures, iterations=iterations)
    status = decide(
        {Status.SOLVED: (first.open > 0) & is_solved(tally.error, job.tol)}, tally.status
    )
    resume_at = jnp.where(ended, iterations + steps * finisher.step_cost // TIME_SHARE, resume_at)
    counts = jnp.stack([taken + steps - first.steps.astype(np.int32), attempts + ended, resume_at])
    return state, dataclasses.replace(tally, status=status), counts, attempt, own
