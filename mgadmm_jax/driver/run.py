"""The state of the solver, which its one loop carries."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from ..admm.storage import stored
from ..base.loops import Count, Scalars
from ..base.pytrees import Array, Blocks, pytree
from ..newton.finisher import Report
from ..newton.standard import Units
from ..problem.model import Coordinates
from ..problem.state import State, state_at
from ..results.history import Log
from .attempt import Attempt
from .decrement import DecrementTest
from .progress import Progress
from .read import Inputs
from .warm_start import WarmStart, starting_point

ADMM = 0  # The finishers' phases follow from 1 on.
NO_TASK, FIND_CERTIFICATE = 0, 1  # The task 1 + k begins an attempt of the phase k.


@pytree
class Agenda(Scalars):
    """What the loop does next. All members of a batch share it, and so move together."""

    phase: Count
    task: Count  # to be done before the phase's next step
    count: Count  # the iterations so far
    inner_loops: Count  # of unchecked steps, before the next checked step of (17)
    decided_at: Count  # the iteration at which the phase was last chosen


@pytree
class NewtonMemory:
    """What a finisher carries from step to step."""

    units: Units
    unit: Array  # the size of the cost's gradient, in these
    hessian: Array | None
    iterate: Any  # the finisher's own
    drift: tuple[Array, Array] | None  # of u and z in the last step
    attempt: Attempt
    test: DecrementTest | None


@pytree
class Run:
    """The solver's state. Nothing here carries a derivative."""

    state: State  # the last finite point that was accepted, as `admm.storage` keeps it
    progress: Progress
    log: Log
    # The certificate once there is one, and before that the point at the last search for one.
    ray: Coordinates | None
    # These exist only while the loop works on the problem.
    agenda: Agenda = None  # type: ignore[assignment]
    stages: tuple = ()  # the memory of each
    finishers: tuple[NewtonMemory | None, ...] = ()

    def replace(self, **fields: Any) -> "Run":
        return dataclasses.replace(self, **fields)

    def at_rest(self) -> "Run":
        """The run without the loop's working memory."""
        return Run(self.state, self.progress, self.log, self.ray)


@pytree
class Candidate:
    """The point that a step has led to, before its check."""

    state: State  # as `admm.storage` keeps it
    sigma: Array
    curvature: Blocks  # the diagonal of f's Hessian after a finisher's step, and otherwise zero
    report: Report  # likewise


def first_run(inputs: Inputs, warm: WarmStart | None) -> Run:
    """The run before its first step."""
    form = inputs.model.form()
    point, sigma = starting_point(inputs.model, form, warm)
    state = stored(form, state_at(form, *point))
    progress = Progress.at_start(inputs.valid, sigma)
    if warm is not None and warm.spent is not None:
        iterations, steps = warm.spent
        progress = progress.replace(iterations=iterations, halved_at=iterations)
        progress = progress.replace(finishing_steps=steps)
    ray = jax.tree.map(jnp.zeros_like, form.ray_like(state.coordinates))
    return Run(state, progress, Log.empty(sigma.dtype), ray)
