"""A batch of small programs as one function for `jit`: ours and qpax's."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import mgadmm_jax as mg

from . import checker
from .peers.batched import Batch

# Every member's objective and constraints must hold to this.
ACCURACY = 1e-6
# For QPs and for cone programs, where the reference x has only half the digits of its objective.
GRADIENT_ACCURACY = 1e-4, 1e-3
# For x and for a gradient, which qpax takes on a smoothed problem.
QPAX_TOLERANCES = 1e-8, 1e-12


def _ours(batch: Batch) -> Callable[..., Any]:
    def member(P: Any, q: Any, A: Any, b: Any) -> Any:
        model = (
            mg.models.Conic(P, q, A, b, {"q": batch.cones})
            if batch.cones
            else mg.models.QP(P, q, A, None, b)
        )
        result = mg.solve(model, tol=ACCURACY / 10 if batch.cones else None)
        return result.solution.x, result.converged

    return member


def _qpax(tol: float) -> Callable[..., Any]:
    from qpax import solve_qp_primal

    def member(P: Any, q: Any, A: Any, b: Any) -> Any:
        none = np.zeros((0, len(q))), np.zeros(0)
        return solve_qp_primal(P, q, *none, A, b, solver_tol=tol, target_kappa=tol), True

    return member


def program(by_qpax: bool, batch: Batch, gradient: bool) -> Any:
    """It takes P, q, A and b. It gives x or the gradient of |x|^2 in q, and who is solved."""
    member = _qpax(QPAX_TOLERANCES[gradient]) if by_qpax else _ours(batch)
    axis = 0 if batch.P.ndim == 3 else None
    forward = jax.vmap(member, (axis, 0, axis, 0))

    def loss(*data: Any) -> Any:
        x, solved = forward(*data)
        return (x**2).sum(), solved

    return jax.jit(jax.grad(loss, 1, has_aux=True) if gradient else forward)


def judged(batch: Batch, gradient: bool, answer: Any, exact: np.ndarray) -> tuple[float, bool]:
    """The error of that answer beside the exact solutions, and whether it is small enough."""
    judge = checker.batch_gradient_error if gradient else checker.batch_error
    error = np.inf if answer is None else judge(batch, answer, exact)
    return error, error <= (GRADIENT_ACCURACY[bool(batch.cones)] if gradient else ACCURACY)
