"""The result of a run."""

from typing import Any

import numpy as np

from ..base.arrays import namespace
from ..base.pytrees import Array, pytree
from ..iteration.storage import read_off
from ..problem.form import State
from ..problem.model import Certificate, Coordinates, Model
from ..results.history import Log
from ..results.result import Result
from ..results.status import Status
from .carry import Carry, Tally
from .pause import Gains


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


def certificate_of(model: Model, ray: Coordinates | None) -> Certificate | None:
    return None if ray is None else model.certificate(model.form(), ray)


def in_users_terms(model: Model, state: State, ray: Coordinates | None) -> tuple:
    """The solution, the objective and the certificate."""
    return *read_off(model, state), certificate_of(model, ray)


def result_of(
    ending: Ending, solution: Any, objective: Array, certificate: Certificate | None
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
