"""What happens when the hot loop pauses: the phases get their turns."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import namespace
from ..base.batching import any_member
from ..base.pytrees import Array, Data, pytree, select
from ..iteration.basis import Basis
from ..iteration.storage import restored, stored
from ..phases.phase import Phase, Scene, Standing, SteppedPhase
from ..problem.model import Coordinates
from ..problem.state import State
from ..results.criteria import decide
from ..results.status import Status
from .carry import Carry, Clockwork, Tally
from .check import read
from .plan import Plan
from .read import Job

SHORTEST_STRETCH = 40
# A stretch of the hot loop is at least one part in this many of the iterations before it.
STRETCH_SHARE = 16


@pytree
class Gains:
    """What the phases have to show, beside their changes to the carry."""

    ray: Coordinates | None
    finishing_steps: Data

    @classmethod
    def none(cls, ray: Coordinates | None) -> "Gains":
        """For a ray of these shapes. In NumPy, whose zeros cost nothing until they are used."""
        return cls(jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), ray), np.zeros((), np.int32))


def next_pause(plan: Plan, count: Data) -> Data:
    xp = namespace(count)
    regular = count + xp.maximum(count // STRETCH_SHARE, SHORTEST_STRETCH)
    return xp.where(count == 0, 1, regular) if any(p.opens for p in plan.phases) else regular


def standing_of(job: Job, tally: Tally, since: Data) -> Standing:
    def real(number: Data) -> Data:
        return number.astype(job.tol.dtype)

    return Standing(
        count=real(tally.iterations),
        since=real(since),
        max_iter=real(job.max_iter),
        tol=job.tol,
        best_error=tally.best_error,
        stalled=real(tally.iterations - tally.halved_at),
        running=tally.running,
        unsolved=tally.running | (tally.status == int(Status.MAX_ITERATIONS)),
    )


@pytree
class Visit:
    """One phase's turn at a pause."""

    job: Job
    basis: Basis
    phase: Phase
    state: State
    tally: Tally
    wanted: Data

    def scene(self) -> Scene:
        basis, form = self.basis, self.basis.form(self.job.model)
        return Scene(
            form=form,
            scaling=basis.scaling,
            unit=basis.unit,
            state=restored(form, self.state),
            sigma=self.tally.sigma,
            error=self.tally.scaled_error,
            tol=self.job.tol,
            error_at=lambda state: read(self.job, basis, form, state, self.tally.sigma).error,
            steps_left=self.job.max_iter - self.tally.iterations - 1,
            wanted=self.wanted,
        )


@pytree
class Outcome:
    """The run after a visit."""

    state: State
    tally: Tally
    gains: Gains
    moved: Data
    count: Data  # of the iterations, or None if the phase takes none
    sigma: Data  # None if the phase leaves it alone

    def into(self, plan: Plan, carry: Carry) -> Carry:
        """A new point is judged after one exact step."""
        count, runs = carry.clockwork.count, carry.clockwork.runs
        clockwork = Clockwork(
            count if self.count is None else self.count,
            namespace(runs, self.moved).where(self.moved, 0, runs),
        )
        own = carry.own if self.sigma is None else plan.stages.with_sigma(carry.own, self.sigma)
        return Carry(self.state, own, clockwork, self.tally, carry.log)


def begin(visit: Visit) -> Any:
    return visit.phase.init(visit.scene())


def work(visit: Visit, own: Any, steps: Array) -> tuple[Any, Array]:
    assert isinstance(visit.phase, SteppedPhase)
    return visit.phase.work(visit.scene(), own, steps)


def report(visit: Visit, own: Any, gains: Gains) -> tuple[Outcome, Any]:
    """Take in what the phase has found."""
    scene, state, tally = visit.scene(), visit.state, visit.tally
    finding, own = visit.phase.report(scene, own)
    better = visit.wanted & finding.better
    if proof := finding.proof:
        claims = proof.infeasible, proof.unbounded
        infeasible, unbounded = claims[::-1] if visit.job.model.solved_through_dual else claims
        outcomes = {
            Status.PRIMAL_INFEASIBLE: visit.wanted & infeasible,
            Status.DUAL_INFEASIBLE: visit.wanted & unbounded,
        }
        tally = dataclasses.replace(tally, status=decide(outcomes, tally.status))
        proved = tally.status != visit.tally.status
        gains = dataclasses.replace(gains, ray=select(proved, proof.ray, gains.ray))
        better &= ~proved
    gains = dataclasses.replace(gains, finishing_steps=gains.finishing_steps + finding.steps)
    if finding.state is not None:
        state = select(better, stored(scene.form, finding.state), state)
    count = sigma = None
    if finding.iterations is not None:
        count = tally.iterations + jnp.where(better, finding.iterations, 0)
        tally = dataclasses.replace(tally, iterations=count)
    if finding.sigma is not None:
        sigma = jnp.where(better, finding.sigma, tally.sigma)
    return Outcome(state, tally, gains, any_member(better), count, sigma), own
