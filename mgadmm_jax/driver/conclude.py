"""The result of a run."""

from typing import Any

import numpy as np

from ..admm.storage import read_off
from ..base.arrays import namespace
from ..base.pytrees import Data
from ..problem.model import Certificate, Coordinates, Model
from ..problem.state import State
from ..results.result import Result
from ..results.status import Status
from .read import Inputs
from .run import Run


def certificate_of(model: Model, ray: Coordinates | None) -> Certificate | None:
    return None if ray is None else model.certificate(model.form(), ray)


def in_users_terms(inputs: Inputs, state: State, ray: Coordinates | None) -> tuple:
    """The solution, the objective and the certificate."""
    return *read_off(inputs.model, state), certificate_of(inputs.model, ray)


def result_of(run: Run, solution: Any, objective: Data, certificate: Certificate | None) -> Result:
    """A run that is still going has been stopped by the clock."""
    progress, late = run.progress, np.int32(Status.TIME_LIMIT)
    return Result(
        solution=solution,
        status=namespace(progress.status).where(progress.status < 0, late, progress.status),
        objective=objective,
        iterations=progress.iterations,
        primal_residual=progress.errors.primal,
        dual_residual=progress.errors.dual,
        gap=progress.errors.gap,
        sigma=progress.sigma,
        history=run.log.history(progress.iterations, progress.logged),
        certificate=certificate,
        finishing_steps=progress.finishing_steps,
        no_minimiser=progress.no_minimiser,
    )
