"""The result of a run."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..base.arrays import namespace
from ..base.pytrees import Array, Data, pytree
from ..iteration.storage import read_off
from ..problem.model import Certificate, Coordinates, Model
from ..problem.state import State, state_at
from ..results.history import Log
from ..results.result import Result
from ..results.status import Status
from .carry import Carry, Tally, first_tally
from .pause import Gains
from .warm_start import WarmStart


@pytree
class Ending:
    """All that is left of a run. Nothing here carries a derivative."""

    state: State
    tally: Tally
    log: Log
    gains: Gains

    @classmethod
    def of(cls, carry: Carry, gains: Gains) -> "Ending":
        return cls(carry.state, carry.tally, carry.log, gains)

    def after(self, iterations: Array) -> "Ending":
        """With those of an earlier run counted in."""
        tally = dataclasses.replace(self.tally, iterations=self.tally.iterations + iterations)
        log = Log(self.log.iterations + iterations * (self.log.iterations > 0), self.log.values)
        return Ending(self.state, tally, log, self.gains)


def certificate_of(model: Model, ray: Coordinates | None) -> Certificate | None:
    return None if ray is None else model.certificate(model.form(), ray)


def in_users_terms(model: Model, state: State, ray: Coordinates | None) -> tuple:
    """The solution, the objective and the certificate."""
    return *read_off(model, state), certificate_of(model, ray)


def result_of(
    ending: Ending, solution: Any, objective: Data, certificate: Certificate | None
) -> Result:
    """A run that is still going has been stopped by the clock."""
    tally = ending.tally
    return Result(
        solution=solution,
        status=namespace(tally.status).where(
            tally.running, np.int32(Status.TIME_LIMIT), tally.status
        ),
        objective=objective,
        iterations=tally.iterations,
        primal_residual=tally.figures[0],
        dual_residual=tally.figures[1],
        gap=tally.gap,
        sigma=tally.sigma,
        history=ending.log.history(tally.iterations, tally.logged),
        certificate=certificate,
        finishing_steps=ending.gains.finishing_steps,
    )


def unbegun(model: Model, warm: WarmStart) -> Result:
    """The result of a run whose time was up during its set-up: the start, judged by nothing."""
    dtype = warm.sigma.dtype

    def blank(model: Model) -> Certificate | None:
        form = model.form()
        state = state_at(form, *model.cold_start(form))
        return certificate_of(model, form.ray_like(state.coordinates))

    certificate = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), jax.eval_shape(blank, model))
    gains = Gains.none(None)
    ending = Ending(None, first_tally(dtype, sigma=warm.sigma), Log.empty(dtype), gains)  # type: ignore[arg-type]
    return result_of(ending, warm.solution, np.full((), np.nan, dtype), certificate)


def following(earlier: Result, later: Result) -> Result:
    """The result of a restart, with the counts of both runs and the history of the later one."""
    history = dataclasses.replace(
        later.history, iteration=later.history.iteration + earlier.iterations
    )
    return dataclasses.replace(
        later,
        iterations=later.iterations + earlier.iterations,
        finishing_steps=later.finishing_steps + earlier.finishing_steps,
        history=history,
    )
