"""The result of a run."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ..base.pytrees import Array, pytree
from ..iteration.storage import read_off
from ..problem.form import State
from ..problem.model import Model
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


def conclude(model: Model, ending: Ending) -> Result:
    return result_of(model, ending, *read_off(model, ending.state))


def result_of(model: Model, ending: Ending, solution: Any, objective: Array) -> Result:
    """A run that is still going has been stopped by the clock."""
    tally, ray = ending.tally, ending.gains.ray
    return Result(
        solution=solution,
        status=jnp.where(tally.running, np.int32(Status.TIME_LIMIT), tally.status),
        objective=objective,
        iterations=tally.iterations,
        primal_residual=tally.figures[0],
        dual_residual=tally.figures[1],
        gap=tally.gap,
        sigma=tally.sigma,
        history=ending.log.history(tally.iterations, tally.logged),
        certificate=None if ray is None else model.certificate(model.form(), ray),
        finishing_steps=ending.gains.finishing_steps,
    )
