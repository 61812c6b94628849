"""A plain call on a penalised regression, which working sets solve without (17)."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..base.arrays import cast
from ..problem.checked import CheckedProblem
from ..problem.composite.model import CompositeProblem
from ..problem.form import Form, Side
from ..problem.regression import Regression
from ..problem.state import State, Variable
from ..problem.structure import with_structure
from ..results.history import SLOTS, Log
from ..results.result import Result
from ..results.status import Status
from ..working_sets.budget import Budget
from ..working_sets.newton import StalledError
from ..working_sets.rounds import WorkingSetSolver
from .clock import Clock
from .display import Display
from .read import Inputs, has_working_sets
from .warm_start import FIRST_USELESS, WarmStart, completed

MOST_STEPS = 1000


def regression_in(inputs: Inputs) -> Regression | None:
    """The regression in these inputs, or None if working sets do not apply."""
    model, allowed = inputs.model, has_working_sets(inputs.options, inputs.profile)
    is_general = isinstance(model, CheckedProblem | CompositeProblem)
    return Regression.of(model.x) if allowed and is_general else None  # type: ignore[attr-defined]


def for_the_general_method(inputs: Inputs) -> Inputs:
    """The inputs with their sparse or grid structure, which reading has not looked for."""
    model: Any = inputs.model
    side = cast(with_structure(model.x, inputs.profile), inputs.tol.dtype)
    return dataclasses.replace(inputs, model=dataclasses.replace(model, x=side))


def solve_regression(
    inputs: Inputs,
    regression: Regression,
    warm: WarmStart | None,
    clock: Clock,
    verbose: bool,
    compile: bool | None,
) -> Result | None:
    """The result from working sets, or None if the general method must take over."""
    model: Any = inputs.model
    if not (inputs.allow_working_sets and model.is_one_real_vector):
        return None
    records, status = [], Status.SOLVED
    with np.errstate(all="ignore"), contextlib.closing(Display()) as display:
        rounds = WorkingSetSolver(regression, float(inputs.tol), compile)
        rounds.begin(*_starts(model, warm, inputs.tol.dtype))
        try:
            for residual in rounds.steps():
                records.append(residual)
                if verbose:
                    display.show(True, len(records), 0, residual, 1)
                if len(records) >= min(inputs.max_iter, MOST_STEPS):
                    return None
                if clock.left() <= 0:
                    status = Status.TIME_LIMIT
                    break
        except StalledError:
            return None
    return _result(model, rounds, status, records, inputs.tol.dtype)


def start_within_budget(inputs: Inputs, in_time: Callable[[], bool]) -> Any:
    """A near solution of a regression with one constraint, or None."""
    model, dtype = inputs.model, inputs.tol.dtype
    if not (isinstance(model, CheckedProblem | CompositeProblem) and model.is_one_real_vector):
        return None
    budget = Budget.of(model.x, model.c)
    found = budget and budget.solution(_starts(model, None, dtype)[0], float(inputs.tol), in_time)
    if not (budget and found):
        return None
    solution = _solution(model, found[0].astype(dtype).reshape(model.x.shapes[0]))
    return (
        dataclasses.replace(solution, z=np.full(1, found[1], dtype))
        if budget.is_equation
        else solution
    )


def _starts(model: Any, warm: WarmStart | None, dtype: np.dtype) -> list[np.ndarray]:
    zero = np.zeros(model.x.shapes[0], dtype)
    starts = [zero if model.x0 is None else model.x0]
    if warm is not None:
        given = completed(jax.device_get(warm.solution), _solution(model, zero)).x
        if warm.status < int(FIRST_USELESS):
            starts.insert(0, np.concatenate([part.ravel() for part in jax.tree.leaves(given)]))
    return [start.astype(float).ravel() for start in starts]


def _solution(model: Any, x: np.ndarray) -> Any:
    none = np.zeros(0, x.dtype)
    state = State(Variable((x,), (), none, none), Variable((), (), none, none), none)  # type: ignore[arg-type]
    return model.solution(Form(model.x, Side(), none), state)  # type: ignore[arg-type]


def _result(
    model: Any, rounds: WorkingSetSolver, status: Status, records: list, dtype: np.dtype
) -> Result:
    x, number = (rounds.x + 0).astype(dtype).reshape(model.x.shapes[0]), dtype.type
    dual = number(rounds.errors.dual if status == Status.SOLVED else np.inf)
    integer: Any = np.int32
    count, log = integer(max(len(records), 1)), Log.empty(dtype)
    shown = np.unique(np.linspace(0, len(records) - 1, min(len(records), SLOTS)).astype(int))
    log.iterations[: len(shown)] = shown + 1
    log.values[: len(shown), 1], log.values[:, 2] = np.take(records, shown), 1
    return Result(
        solution=_solution(model, x),
        status=integer(status),
        objective=number(rounds.objective),
        iterations=count,
        primal_residual=number(0),
        dual_residual=dual,
        gap=number(0),
        sigma=number(1),
        history=log.history(count, (number(0), dual, number(1))),
        certificate=model.certificate(None, ((0 * x,), (), np.zeros(0, dtype))),
        finishing_steps=integer(rounds.tests),
        no_minimiser=np.bool_(rounds.no_minimiser and status == Status.SOLVED),
    )
