"""A path of problems, each started from the one before."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base.extras import shown
from ..base.pytrees import Data, Tree
from ..base.remembered import remembering
from ..driver.diagnosis import warn_unless_solved
from ..driver.methods import Method
from ..driver.setups import read_reusing
from ..driver.solve import run
from ..driver.warm_start import blank_start
from ..interpreter.break_even import expecting
from ..interpreter.programs import in_numpys_reach
from ..problem.model import Model
from ..results.result import Result
from .batch import read_members


def solve_path(
    build: Callable[[Any], Model],
    values: Tree,
    *,
    method: Method | None = None,
    tol: Data = None,
    max_iter: Data = None,
    init: Any = None,
    verbose: bool = False,
    compile: bool | None = None,
) -> Result:
    """Solve `build(value)` for each of `values` in turn, starting each from the one before.

    `values` is an array, or a pytree of arrays, with the path along its first axis; every field of
    the result gets that axis. Order it from the easy end, such as the largest penalty. The other
    arguments are those of `solve`.

    >>> import mgadmm_jax as mg
    >>> build = lambda weight: mg.Problem(f=mg.smooth.LeastSquares(1, [3.0]), p=mg.prox.L1(weight))
    >>> solve_path(build, [4.0, 1.0]).solution.x.round(3).tolist()
    [[0.0], [2.0]]
    """
    values, count = read_members("values", values)
    results = []
    with expecting(count), remembering(count > 1):
        for index in shown(range(count), verbose, unit=" problems"):
            problem = build(jax.tree.map(lambda leaf, at=index: leaf[at], values))
            request = read_reusing(problem, method, tol, max_iter, init)
            if init is None and request.transformed:
                blank = blank_start(request.inputs.model, request.dtype)
                request = dataclasses.replace(request, warm=blank)
            init = run(request, None, False, compile)
            results.append(init)
    on_host = not request.transformed and (request.returns_numpy or in_numpys_reach(results[0]))
    xp = np if on_host else jnp
    result = jax.tree.map(lambda *fields: xp.stack(fields), *results)
    result = jax.device_put(result) if on_host and not request.returns_numpy else result
    if not request.transformed:
        warn_unless_solved(
            result, request.inputs.tol, request.inputs.max_iter, request.inputs.model
        )
    return result
