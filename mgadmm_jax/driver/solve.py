"""The entry point."""

import contextlib
import functools
import numbers
import time
from typing import Any

import numpy as np

from ..base.arrays import is_traced
from ..base.device import placement_of
from ..base.meshes import on_automatic_axes
from ..base.pytrees import Data, full_precision
from ..problem.model import Model
from ..results.result import Result
from .clock import Clock, OutOfTimeError
from .diagnosis import warn_if_real_by_default, warn_unless_solved
from .methods import Method
from .parts import solve_parts
from .plain import solve_plainly
from .read import Request, read_request
from .regressions import for_the_general_method, regression_in, solve_regression
from .repeats import solve_again
from .setups import known_matrices
from .traced import may_interpret, solve_deferred, solve_traced


def solve(
    problem: Model,
    *,
    method: Method | None = None,
    tol: Data = None,
    max_iter: Data = None,
    time_limit: float | None = None,
    init: Any = None,
    verbose: bool = False,
    compile: bool | None = None,
) -> Result:
    """Minimise p(x) + f(x) + q(y) + g(y) subject to A x + B y = c, or solve a model.

    It composes with `jax.jit`, `jax.vmap`, `jax.grad` and `jax.jvp`.

    Args:
        problem: a `Problem`, or a model from `models`.
        method: `MGADMM(...)`, the default, or `SPADMM(...)`.
        tol: the bound on the relative KKT residuals: by default 1e-6 in float64 and 1e-4 in
            float32. With 0, exactly `max_iter` iterations are run.
        max_iter: by default 100,000.
        time_limit: seconds, set-up and compilation included. Plain calls only.
        init: an earlier `Result` or a solution to start from.
        verbose: show the progress.
        compile: by default a call on a CPU runs in NumPy, until the work done for problems of
            this shape would have paid for compiling. True always compiles, and False interprets
            whatever it can. A GPU, `jit` and sharded data always compile.

    A plain call raises `ValueError` or `TypeError` on bad input, and gives a `ConvergenceWarning`
    for any status but SOLVED, or if no minimiser seems to exist. Under a transformation, read
    `result.status` and `result.no_minimiser`.

    >>> import mgadmm_jax as mg
    >>> result = solve(mg.models.QP(P=[[2.0]], q=[-4.0], A=[[1.0]], l=[0.0], u=[1.0]))
    >>> bool(result.converged), result.solution.x.round(4).tolist()
    (True, [1.0])
    """
    began = time.perf_counter()
    arguments = problem, method, tol, max_iter, init
    known, watched = known_matrices(*arguments), verbose or time_limit is not None
    if known and not watched and (again := solve_again(*known, (tol, max_iter), init, compile)):
        return again

    def read() -> Request:
        request = known[0].read(known[1], *arguments[1:]) if known else read_request(*arguments)
        warn_if_real_by_default(problem, request.inputs.model)
        return request

    if is_traced(arguments) and time_limit is None and may_interpret(arguments, verbose, compile):
        return solve_deferred(read, compile)
    request = read()
    result = run(request, time_limit, verbose, compile, spent=time.perf_counter() - began)
    if not request.transformed:
        inputs = request.inputs
        warn_unless_solved(result, inputs.tol, inputs.max_iter, inputs.model)
    return result


@full_precision
def run(
    request: Request,
    time_limit: float | None,
    verbose: bool,
    compile: bool | None = None,
    spent: float = 0.0,
) -> Result:
    """Solve a request, without a warning. `spent` seconds of the limit are gone."""
    inputs, warm = request.inputs, request.warm
    if time_limit is not None and request.transformed:
        raise ValueError("time_limit cannot be used under jit, vmap or grad; use max_iter")
    if time_limit is not None and not (isinstance(time_limit, numbers.Real) and time_limit > 0):
        raise ValueError(f"time_limit must be a positive number of seconds, not {time_limit!r}")
    if not (compile is None or isinstance(compile, bool | np.bool_)):
        raise TypeError(f"compile must be True, False or None, not {compile!r}")
    with request.precision():
        if request.transformed:
            return solve_traced(request, bool(verbose), compile)
        clock = Clock(None if time_limit is None else time_limit - spent, inputs)
        with contextlib.suppress(OutOfTimeError):
            if request.known:
                inputs = clock.within_limit(functools.partial(request.known.prepared, inputs))
        with on_automatic_axes((inputs, warm)) as (inputs, warm):
            result, parts = None, None
            if regression := regression_in(inputs):
                result = solve_regression(inputs, regression, warm, clock, verbose, compile)
                inputs = inputs if result else for_the_general_method(inputs)
            elif inputs.options.scale and (parts := inputs.model.independent_parts()):
                result = solve_parts(inputs, parts, warm, clock, verbose, compile)
            result = result or solve_plainly(inputs, warm, clock, verbose, compile)
        # The matrices of joined parts are large, and nothing else holds them.
        return request.returned(result, placement_of(inputs), own=parts is not None)
