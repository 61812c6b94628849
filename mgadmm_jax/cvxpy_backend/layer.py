"""A CVXPY problem as a JAX function of its parameters."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from cvxpy.error import DPPError

from ..base.arrays import as_array, is_traced, namespace, x64_is_on
from ..base.batching import is_staged
from ..base.pytrees import Data, full_precision
from ..driver.diagnosis import warn_unless_solved
from ..driver.read import default_tolerance
from ..driver.solve import solve
from ..results.result import Result
from ..results.status import Status, quietly
from . import selections
from .program import ParametricProgram
from .solver import MGADMMSolver

Values = tuple[Data, ...]
# Another solver's tolerance is raised to this, for floats of each size, since it means less there.
TIGHTEST = {4: 1e-4, 8: 1e-9}


class CvxpyLayer:
    """A CVXPY problem's solution as a function of its parameters, for `jit`, `vmap` and `grad`.

    Args:
        problem: it must follow CVXPY's rules for parameters (DPP), and be real.
        parameters: all of its parameters, in the order of the layer's arguments.
        variables: what the layer returns: variables, or a constraint's `dual_variables[i]`.
        gp: whether it is a geometric program. The name of a solver, which cvxpylayers takes in this
            place, means that it is not.
        tol, max_iter, method, verbose: as in `solve`.
        solver, canon_backend, solver_args: as in cvxpylayers. Of `solver_args`, a tolerance counts.
            `solver` and the rest are ignored.

    A value has its parameter's shape, or a leading batch axis too. The others are then shared. The
    widest floating value sets the precision. Where a problem has no solution, its outputs are NaN
    and pass no gradient on.

    >>> x, goal = cp.Variable(2), cp.Parameter(2)
    >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x - goal)), [x <= 1])
    >>> (nearest,) = CvxpyLayer(problem, [goal], [x])([3.0, 0.5])
    >>> nearest.round(4).tolist()
    [1.0, 0.5]
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        gp: bool | str | None = False,
        *,
        tol: float | None = None,
        max_iter: int | None = None,
        method: Any = None,
        verbose: bool = False,
        solver: Any = None,
        canon_backend: str | None = None,
        solver_args: Mapping[str, Any] | None = None,
    ) -> None:
        _require_valid(problem, parameters, variables)
        gp = not isinstance(gp, str) and bool(gp)
        try:  # A twin, so that the user's problem keeps its own cache.
            data, chain, inverse = cp.Problem(
                problem.objective, problem.constraints
            ).get_problem_data(
                MGADMMSolver(), gp, enforce_dpp=True, canon_backend=canon_backend, solver_opts={}
            )
        except DPPError as error:
            raise ValueError(
                "the problem is not DPP, so its data is not affine in the parameters. Give a "
                "product of parameters a parameter of its own, or add a variable for it"
            ) from error
        program, duals = data[cp.settings.PARAM_PROB], _duals_of(problem)
        self._parameters, self._variables, self._gp = tuple(parameters), tuple(variables), gp
        self._program = ParametricProgram(chain, program, parameters)
        self._outputs = [
            (True, selections.of_dual(chain, inverse, program, *duals[own.id]))
            if own.id in duals
            else (False, selections.of_variable(chain, program, own))
            for own in variables
        ]
        self._sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
        self._options = {"max_iter": max_iter, "method": method, "verbose": verbose}
        self._tol, self._solver_args, self._last = tol, dict(solver_args or {}), None
        self._compiled = jax.jit(self._members, static_argnums=(0, 1))

    def __call__(self, *values: Data, **options: Any) -> Values:
        """The variables' values. The options are those of `solve`, below."""
        return self.solve(*values, **options)[0]

    def solve(
        self,
        *values: Data,
        init: Result | None = None,
        warm_start: bool = False,
        solver_args: Mapping[str, Any] | None = None,
    ) -> tuple[Values, Result]:
        """The variables' values, and the `Result`, with a status for each member of a batch.

        Its objective is the problem's, and its solution that of the cone program. `init` is an
        earlier one to start from. `warm_start` takes that of the last plain call.
        """
        plain = not (is_traced((values, init)) or is_staged())
        arrays, batch, dtype = self._read(values, plain)
        if init is None and warm_start and (last := self._last):
            init = last if (np.shape(last.status), last.sigma.dtype) == (batch, dtype) else None
        tol = self._tolerance({**self._solver_args, **(solver_args or {})}, dtype)
        pairs = zip(arrays, self._parameters, strict=True)
        axes = tuple(0 if array.ndim > parameter.ndim else None for array, parameter in pairs)
        as_numpy = dtype == np.float64 and not x64_is_on()
        with jax.enable_x64(x64_is_on() or as_numpy), quietly():
            if plain and not batch:
                found = self._member(dtype, arrays, init, tol)
            else:
                found = self._compiled(dtype, axes, arrays, init, tol)
            found = jax.device_get(found) if as_numpy else jax.device_put(found) if plain else found
        if plain:
            self._last = found[1]
            warn_unless_solved(found[1], np.asarray(tol, dtype), self._options["max_iter"])
        return found

    def _read(self, values: Values, plain: bool) -> tuple[Values, tuple[int, ...], np.dtype]:
        """The arrays, the batch's shape, and their precision."""
        if len(values) != len(self._parameters):
            names = ", ".join(parameter.name() for parameter in self._parameters)
            raise ValueError(
                f"the layer needs a value for each of its {len(self._parameters)} parameters "
                f"({names}), but got {len(values)}"
            )
        arrays = [_read_value(*pair) for pair in zip(self._parameters, values, strict=True)]
        pairs = zip(arrays, self._parameters, strict=True)
        sizes = {len(array) for array, parameter in pairs if array.ndim > parameter.ndim}
        if len(sizes) > 1:
            raise ValueError(f"the values' batch sizes differ: {sorted(sizes)}")
        widths = [
            array.dtype.itemsize
            for array, value in zip(arrays, values, strict=True)
            if jnp.issubdtype(array.dtype, jnp.floating)
            and not (isinstance(value, float) or getattr(value, "weak_type", False))
        ]
        wide = max(widths, default=8) >= 8 and (plain or x64_is_on())
        dtype = np.dtype(np.float64 if wide else np.float32)
        return tuple(array.astype(dtype) for array in arrays), tuple(sizes), dtype

    def _tolerance(self, solver_args: dict[str, Any], dtype: np.dtype) -> float:
        given = [
            own for name, own in solver_args.items() if name.startswith(("eps", "tol")) and own
        ]
        if self._tol is not None or not given:
            return default_tolerance(dtype) if self._tol is None else self._tol
        return max(min(given), TIGHTEST[dtype.itemsize])

    def _members(self, dtype: np.dtype, axes: tuple, values: Values, init: Any, tol: Data) -> Any:
        member = functools.partial(self._member, dtype)
        if 0 in axes:
            own_start = isinstance(init, Result) and np.ndim(init.status)
            member = jax.vmap(member, (axes, 0 if own_start else None, None))  # type: ignore[assignment]
        return member(values, init, tol)

    @full_precision
    def _member(self, dtype: np.dtype, values: Values, init: Any, tol: Data) -> Any:
        pairs = zip(values, self._parameters, strict=True)
        # So that both triangles get their share of the gradient.
        symmetric = [(v + v.mT) / 2 if _is_symmetric(own) else v for v, own in pairs]
        instance = self._program(symmetric, dtype)
        result = solve(instance.model, tol=tol, init=init, **self._options)  # type: ignore[arg-type]
        result = result if is_traced(result) else jax.device_get(result)
        xp, outputs = namespace(result.status), []
        exists = result.status < int(Status.PRIMAL_INFEASIBLE)
        for (is_dual, selection), variable in zip(self._outputs, self._variables, strict=True):
            value = instance.read(result.solution, is_dual, selection)
            value = xp.where(exists, value, 0)
            if not is_dual:
                value = xp.exp(value) if self._gp else _with_sign(value, variable)
            outputs.append(xp.where(exists, value, xp.nan))
        objective = self._sign * (result.objective + instance.offset)
        objective = xp.exp(objective) if self._gp else objective
        return tuple(outputs), dataclasses.replace(result, objective=objective)


def _require_valid(problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> None:
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, not a {type(problem).__name__}")
    for name, given in ("parameters", parameters), ("variables", variables):
        if not isinstance(given, list | tuple):
            raise TypeError(f"{name} must be a list, not a {type(given).__name__}")
    own, listed = (
        {leaf.id for leaf in problem.parameters()},
        [getattr(p, "id", None) for p in parameters],
    )
    for parameter in problem.parameters():
        if listed.count(parameter.id) != 1:
            raise ValueError(
                f"parameters must hold the problem's parameter {parameter.name()} once"
            )
    known = {leaf.id for leaf in problem.variables()} | _duals_of(problem).keys()
    for name, given, ids in ("parameters", parameters, own), ("variables", variables, known):
        for leaf in given:
            if getattr(leaf, "id", None) not in ids:
                raise ValueError(f"{name} holds {leaf}, which is not one of the problem's")
    if any(leaf.is_complex() for leaf in (*problem.parameters(), *problem.variables())):
        raise ValueError("a layer's variables and parameters must be real")
    if problem.is_mixed_integer():
        raise ValueError("a layer cannot have integer or boolean variables")


def _duals_of(problem: cp.Problem) -> dict[int, tuple[Any, int]]:
    return {
        dual.id: (constraint, part)
        for constraint in problem.constraints
        for part, dual in enumerate(constraint.dual_variables)
    }


def _read_value(parameter: cp.Parameter, value: Data) -> Data:
    name, shape = f"the value of {parameter.name()}", parameter.shape
    array = as_array(name, value)
    if shape not in (array.shape, array.shape[1:]):
        raise ValueError(
            f"{name} has shape {array.shape}, but {shape} is needed, with or without a batch axis"
        )
    if isinstance(array, np.ndarray):
        wrong = {"nonneg": array < 0, "pos": array <= 0, "nonpos": array > 0, "neg": array >= 0}
        for attribute, entries in wrong.items():
            if parameter.attributes[attribute] and entries.any():
                raise ValueError(f"{name} breaks the parameter's attribute {attribute}")
        if not np.isfinite(array).all():
            raise ValueError(f"{name} holds NaN or inf")
    return array


def _is_symmetric(parameter: cp.Parameter) -> bool:
    return any(parameter.attributes[name] for name in ("symmetric", "PSD", "NSD"))


def _with_sign(value: Data, variable: cp.Variable) -> Data:
    """Exactly, since a logarithm or a root may follow."""
    side = 1 if variable.is_nonneg() else -1 if variable.is_nonpos() else 0
    return namespace(value).where(side * value < 0, 0, value) if side else value
