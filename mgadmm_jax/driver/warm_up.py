"""The float32 warm-ups, on a run's state and tally. A step of (17) judges their point."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from ..base.pytrees import Array, select
from ..base.reductions import sums
from ..iteration.storage import restored, stored
from ..problem.state import State
from ..warm_up.coarse_spectrum import CoarseSpectrum, Scene
from ..warm_up.head_start import HEAD_START_STEPS, head_start
from .carry import Carry, Tally, base_step
from .plan import Plan
from .read import Job


def _scene(job: Job, state: State, tally: Tally) -> Scene:
    form, left = job.model.form(), job.max_iter - tally.iterations - 1
    return Scene(form, restored(form, state), tally.sigma, job.tol, left)


def begin(job: Job, method: CoarseSpectrum, state: State, tally: Tally) -> Any:
    return method.init(_scene(job, state, tally))


def work(
    job: Job, method: CoarseSpectrum, state: State, tally: Tally, own: Any, rounds: Array
) -> tuple[Any, Array]:
    return method.work(_scene(job, state, tally), own, rounds)


def conclude(
    job: Job, method: CoarseSpectrum, state: State, tally: Tally, own: Any
) -> tuple[State, Tally]:
    scene = _scene(job, state, tally)
    finite, found = method.outcome(scene, own)
    tally = dataclasses.replace(tally, iterations=tally.iterations + finite * own.iterations)
    sigma = jnp.where(finite, own.sigma, tally.sigma)
    return select(finite, stored(scene.form, found), state), tally.with_sigma(sigma)


def with_head_start(job: Job, plan: Plan, carry: Carry) -> Carry:
    form, tally = plan.basis.form(job.model), carry.tally
    step = plan.stages.wrap(base_step(plan, form, carry.clockwork.count), carry.own)
    state, sigma = head_start(step, restored(form, carry.state), job.options.adapt)
    taken = tally.running & jnp.isfinite(sums(jax.tree.map(lambda a: 0 * a, state.coordinates))[0])
    count = carry.clockwork.count + HEAD_START_STEPS
    done = jnp.where(tally.running, count, 0)
    tally = dataclasses.replace(tally, iterations=done, halved_at=done)
    tally = tally.with_sigma(jnp.where(taken, sigma, step.sigma))
    clockwork = dataclasses.replace(carry.clockwork, count=count)
    state = select(taken, stored(form, state), carry.state)
    return dataclasses.replace(carry, state=state, tally=tally, clockwork=clockwork)
