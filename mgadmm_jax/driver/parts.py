"""Solving a problem that falls into independent parts, one part at a time."""

import dataclasses

import jax
import numpy as np

from ..interpreter.break_even import expecting
from ..problem.model import Parts
from ..results.result import Result
from .clock import Clock
from .plain import solve_plainly
from .read import Inputs
from .warm_start import WarmStart, completed, solution_shapes


def solve_parts(
    inputs: Inputs,
    parts: Parts,
    warm: WarmStart | None,
    clock: Clock,
    verbose: bool,
    compile: bool | None,
) -> Result:
    """The joined result. Its iterations and history are those of the slowest part."""
    if warm is not None:
        solution = jax.device_get(completed(warm.solution, solution_shapes(inputs.model)))
        warm = dataclasses.replace(warm, solution=solution)

    def solved(index: int, tol: np.ndarray, earlier: Result | None) -> Result:
        model = parts.model(index)
        start: WarmStart | None
        if earlier is not None:
            start = WarmStart(earlier.solution, earlier.sigma, earlier.status)
        elif warm is not None:
            start = dataclasses.replace(warm, solution=parts.restrict(index, warm.solution))
        else:
            start = None
        part = dataclasses.replace(inputs, model=model, tol=tol)
        result = jax.device_get(solve_plainly(part, start, clock, verbose, compile))
        spent = np.int32(0) if earlier is None else earlier.iterations
        return dataclasses.replace(result, iterations=result.iterations + spent)

    with expecting(parts.count):
        results = [solved(index, inputs.tol, None) for index in range(parts.count)]
    whole = _joined(parts, results)
    tol = inputs.tol
    while whole.converged and whole.gap > inputs.tol:  # The parts' objectives cancel.
        tol = np.asarray(tol * inputs.tol / (2 * whole.gap))
        results = [solved(index, tol, result) for index, result in enumerate(results)]
        whole = _joined(parts, results)
    return whole


def _joined(parts: Parts, results: list[Result]) -> Result:
    objective = sum(result.objective for result in results) + parts.offset
    gap = sum(result.gap * (1 + 2 * abs(result.objective)) for result in results)
    return dataclasses.replace(
        max(results, key=lambda result: int(result.iterations)),
        solution=parts.join([result.solution for result in results]),
        status=max(result.status for result in results),
        objective=objective,
        primal_residual=max(result.primal_residual for result in results),
        dual_residual=max(result.dual_residual for result in results),
        gap=gap / (1 + 2 * abs(objective)),
        certificate=parts.join_certificates([result.certificate for result in results]),
    )
