"""When polishing runs, and when the iteration takes over its point."""

import dataclasses

import jax
import jax.numpy as jnp

from ..base.batching import any_member, when
from ..base.pytrees import Array, pytree, select
from ..problem.form import Form, State
from .newton_system import NewtonSystem
from .polish import Polish, newton_step
from .scaling import Scaling

# Polishing starts once the iteration has cost this many Newton steps, and will cost as many more.
HEAD_START = 10
FIRST_ITERATION = 50
# From then on it gets this multiple of the iteration's time.
TIME_SHARE = 5
# A run of Newton steps that has not halved its error in this many starts again from the iterate.
FIRST_PATIENCE = 100
# A polished point is taken only if it is within this factor of the tolerance.
NEARLY_SOLVED = 10


@pytree
class Polisher:
    """A run of polishing, and what has come of the runs so far."""

    run: Polish
    patience: Array
    handed_error: Array

    @classmethod
    def start(cls, state: State, sigma: Array) -> "Polisher":
        run = Polish.seeded(state, sigma)
        return cls(run, run.steps + FIRST_PATIENCE, run.error)

    def worked(
        self,
        form: Form,
        scaling: Scaling,
        system: NewtonSystem,
        unit: Array,
        state: State,
        sigma: Array,
        wanted: Array,
        span: tuple[Array, Array],
        remaining: Array,
    ) -> "Polisher":
        """After the Newton steps that the iterations of `span` have earned.

        `remaining` is the number of iterations that (17) seems to need on its own.
        """
        delay = jnp.maximum(FIRST_ITERATION, HEAD_START * system.cost)
        first, last = (jnp.maximum(count - delay, 0) * TIME_SHARE // system.cost for count in span)
        stalled = self.run.steps > self.run.halved_at + self.patience
        fresh = (self.run.steps == 0) | stalled
        seeded = select(fresh, Polish.seeded(state, sigma), self.run)
        wanted &= (self.run.steps > 0) | (remaining > HEAD_START * system.cost)
        run = jax.lax.fori_loop(
            first,
            jnp.where(any_member(wanted), last, first),
            lambda _, run: newton_step(form, scaling, system, run, unit, wanted),
            seeded,
        )
        run = dataclasses.replace(run, steps=jnp.where(wanted, run.steps, seeded.steps))
        patience = jnp.where(stalled, 2 * self.patience, self.patience)
        return Polisher(run, patience, jnp.where(fresh, jnp.inf, self.handed_error))

    def handed_over(
        self, form: Form, state: State, error: Array, tol: Array
    ) -> tuple["Polisher", State, Array]:
        """The state to go on from, and whether it is the polished one."""
        better = self.run.error < jnp.minimum(
            jnp.minimum(error, self.handed_error) / 10, NEARLY_SOLVED * tol
        )
        handed_error = jnp.where(better, self.run.error, self.handed_error)
        state = when(better, lambda: self.run.best_state(form, state), state)
        return dataclasses.replace(self, handed_error=handed_error), state, better
