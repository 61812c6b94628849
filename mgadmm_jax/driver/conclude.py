"""The result of a run."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..admm.storage import read_off
from ..base.pytrees import Array
from ..problem.model import Certificate, Model
from ..results.result import Result
from ..results.status import Status
from .read import Inputs
from .run import Run


def certificate_of(model: Model, run: Run) -> Certificate | None:
    """The run's certificate in the user's terms, or zeros if it has found none."""
    if run.ray is None:
        return None
    status = run.progress.status
    proved = (status == int(Status.PRIMAL_INFEASIBLE)) | (status == int(Status.DUAL_INFEASIBLE))
    return model.certificate(model.form(), jax.tree.map(lambda a: jnp.where(proved, a, 0), run.ray))


def plain_result(inputs: Inputs, run: Run) -> Result:
    """The result of a run, without derivatives."""
    return result_of(run, *read_off(inputs.model, run.state), certificate_of(inputs.model, run))


def result_of(run: Run, solution: Any, objective: Array, certificate: Certificate | None) -> Result:
    """The result with these parts. A run that is still going has been stopped by the clock."""
    progress, late = run.progress, np.int32(Status.TIME_LIMIT)
    return Result(
        solution=solution,
        status=jnp.where(progress.status < 0, late, progress.status),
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
