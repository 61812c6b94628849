"""When the iteration pauses, what is due then, and the search for a certificate."""

import dataclasses
from typing import Any

import jax
import numpy as np
import optax

from ..base.arrays import namespace
from ..base.pytrees import Data, pytree, select
from ..iteration.basis import Basis
from ..iteration.storage import restored
from ..problem.model import Coordinates
from ..problem.state import State
from ..results.certificates import find_ray
from ..results.criteria import decide, is_accurate
from ..results.status import Status
from .carry import Tally
from .finish import Attempt
from .plan import BRIEF_FINISH, Plan
from .read import Job

SHORTEST_STRETCH = 40
# A stretch of the hot loop is at least one part in this many of the iterations before it.
STRETCH_SHARE = 16
# The iterations without a halving of the error after which a certificate is looked for.
PATIENCE = 30
BRIEF_PATIENCE = 150


@pytree
class Gains:
    """What the work at the pauses has to show, beside its changes to the point."""

    ray: Coordinates | None
    counts: Data  # the finishers' steps, their attempts, and the iteration of the next one

    @classmethod
    def none(cls, ray: Coordinates | None) -> "Gains":
        """For a ray of these shapes. In NumPy, whose zeros cost nothing until they are used."""
        return cls(jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), ray), np.zeros(3, np.int32))

    @property
    def finishing_steps(self) -> Data:
        return self.counts[..., 0]

    def plus(self, steps: Data) -> "Gains":
        return Gains(self.ray, self.counts + steps * np.array([1, 0, 0], np.int32))


def next_pause(count: Data) -> Data:
    return count + namespace(count).maximum(count // STRETCH_SHARE, SHORTEST_STRETCH)


class Standing:
    """How a run stands: in NumPy in a plain call, so that asking compiles nothing."""

    def __init__(self, job: Job, plan: Plan, tally: Tally, gains: Gains) -> None:
        self._plan, self._tally, self._counts, self.tol = plan, tally, gains.counts, job.tol
        self.count, self.max_iter, self.stalled = (
            number.astype(job.tol.dtype)
            for number in (tally.iterations, job.max_iter, tally.iterations - tally.halved_at)
        )
        self.active = tally.running & (job.tol > 0)

    def will_pass(self, iteration: Data) -> Data:
        """Whether, at its rate so far, the run will go on beyond this iteration or its limit."""
        error = self._tally.best_error
        xp = namespace(self.count, error, self.tol)
        gained = -xp.log(xp.clip(error, 1e-30, 0.5))
        wanted = xp.log(xp.maximum(error, 1e-30)) - xp.log(xp.maximum(self.tol, 1e-30))
        left = xp.minimum(iteration, self.max_iter) - self.count
        return self.active & (self.count * xp.maximum(wanted, 1) > left * gained)

    def wants_finisher(self, index: int, since: Data) -> Data:
        """Whether it is this one's turn, and it promises to be cheaper than going on."""
        plan, finisher, tally = self._plan, self._plan.finishers[index], self._tally
        _, attempts, resume_at = self._counts
        turn = attempts >= index if index == len(plan.finishers) - 1 else attempts == index
        xp = namespace(self.count)
        # A run that outlasts its forecasts gets it in the end too.
        end = xp.minimum(self.count + finisher.cost, finisher.overdue * finisher.cost)
        slow = self.will_pass(xp.maximum(end, BRIEF_FINISH if plan.brief else 0))
        if not finisher.cost:  # Its chunk takes the steps anyway, which give it all its digits.
            just_solved = (tally.status == int(Status.SOLVED)) & (tally.iterations > since)
            slow |= (
                just_solved & (self.count >= SHORTEST_STRETCH) & ~is_accurate(tally.error, self.tol)
            )
        wait = xp.minimum(finisher.wait, self.max_iter / 2)
        return turn & slow & (tally.iterations >= resume_at) & (self.count >= wait)

    def wants_certificate(self) -> Data:
        """While the error keeps halving there is no call for a search, which may be costly."""
        patience = BRIEF_PATIENCE if self._plan.brief else PATIENCE
        exhausted = self._tally.status == int(Status.MAX_ITERATIONS)
        last_chance = exhausted & (self.tol > 0) & (self.stalled >= PATIENCE)
        # Without a solution, a run stalls from its start as a rule.
        outright = (self.stalled >= patience) & (self.stalled > 0.75 * self.count)
        return last_chance | (self.active & (outright | (self.stalled >= 4 * patience)))


def certify(
    job: Job,
    basis: Basis,
    stored: State,
    tally: Tally,
    ray: Coordinates,
    anchor: Coordinates,
    attempt: Attempt,
    wanted: Data,
) -> tuple[Tally, Coordinates, Coordinates]:
    """Test a finisher's drift, or that of (17) since the anchor. Gives the next anchor too."""
    form = basis.form(job.model)
    state = restored(form, stored)
    here = form.ray_like(state.coordinates)
    drift: Any = select(attempt.diverging, attempt.drift, optax.tree.sub(here, anchor))
    extent = select(attempt.diverging, attempt.extent, (0, 0))
    proof = find_ray(form, basis.scaling, state, drift, extent)
    claims = proof.infeasible, proof.unbounded
    infeasible, unbounded = claims[::-1] if job.model.solved_through_dual else claims
    outcomes = {
        Status.PRIMAL_INFEASIBLE: wanted & infeasible,
        Status.DUAL_INFEASIBLE: wanted & unbounded,
    }
    status = decide(outcomes, tally.status)
    ray = select(status != tally.status, proof.ray, ray)
    return (
        dataclasses.replace(tally, status=status),
        ray,
        select(attempt.diverging, anchor, here),
    )
