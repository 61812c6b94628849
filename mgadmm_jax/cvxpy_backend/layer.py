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

from ..base.arrays import is_traced, namespace, x64_is_on
from ..base.pytrees import Data, full_precision
from ..driver.diagnosis import warn_unless_solved
from ..driver.read import default_tolerance, read_request
from ..driver.run import Run
from ..driver.solve import solve
from ..driver.traced import conclude, iterate, may_interpret, prepared
from ..interpreter.deferred import Deferred
from ..models.cone_program import ConicSolution
from ..results.result import Result
from ..results.status import Status, quietly
from . import selections
from .arguments import Values, conditions_on, duals_of, read_values, require_valid
from .program import Instance, ParametricProgram
from .solver import MGADMMSolver

Outputs = tuple[Data, ...]
# The names of SCS, OSQP, Clarabel and diffcp. Their tolerances for infeasibility are not these.
ACCURACIES = "eps", "eps_abs", "eps_rel", "tol", "tol_gap_abs", "tol_gap_rel", "tol_feas"
# Another solver's tolerance is raised to this, for floats of each size, since it means less there.
TIGHTEST = {4: 1e-4, 8: 1e-9}


class CvxpyLayer:
    """A CVXPY problem's solution as a function of its parameters, for `jit`, `vmap` and `grad`.

    Args:
        problem: it must follow CVXPY's rules for parameters (DPP), and be real.
        parameters: all of its parameters, in the order of the layer's arguments.
        variables: what the layer returns: variables, or a constraint's `dual_variables[i]`.
        solver: cvxpylayers' choice of a back end, which is ignored. True in this place means `gp`.
        gp: whether it is a geometric program.
        canon_backend, solver_args: as in cvxpylayers. Of `solver_args`, only a tolerance counts.
        tol, max_iter, method, verbose: as in `solve`.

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
        solver: Any = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: Mapping[str, Any] | None = None,
        *,
        tol: float | None = None,
        max_iter: int | None = None,
        method: Any = None,
    ) -> None:
        require_valid(problem, parameters, variables)
        gp = bool(gp) or (isinstance(solver, bool | np.bool_) and bool(solver))
        if canon_backend == "DIFFENGINE" or not parameters:
            # That engine, which is CVXPY's choice without parameters, keeps no map from them.
            canon_backend = "SCIPY"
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
        program, duals = data[cp.settings.PARAM_PROB], duals_of(problem)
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
        self._tol, self._solver_args = tol, dict(solver_args or {})
        self._last: Result | None = None

    @functools.cached_property
    def _compiled(self) -> Any:
        return jax.jit(
            functools.partial(self._members, self._member), static_argnames=("dtype", "axes")
        )

    @functools.cached_property
    def _deferred(self) -> tuple[Deferred, Deferred]:
        iterated = functools.partial(self._members, self._iterated)
        concluded = functools.partial(self._members, self._concluded)
        return Deferred(iterated, differentiable=False), Deferred(concluded)

    def __getstate__(self) -> dict[str, Any]:
        return {k: own for k, own in vars(self).items() if k not in ("_compiled", "_deferred")}

    def __call__(self, *values: Data, **options: Any) -> Outputs:
        """The variables' values. The options are those of `solve`, below."""
        return self.solve(*values, **options)[0]

    def solve(
        self,
        *values: Data,
        init: Result | None = None,
        warm_start: bool = False,
        solver_args: Mapping[str, Any] | None = None,
    ) -> tuple[Outputs, Result]:
        """The variables' values, and the `Result`, with a status for each member of a batch.

        Its objective is the problem's, and its solution that of the cone program. `init` is an
        earlier one to start from. `warm_start` takes that of the last plain call.
        """
        own = read_values(self._parameters, values, init)
        if init is None and warm_start and (last := self._last):
            fits = (np.shape(last.status), last.sigma.dtype) == (own.batch, own.dtype)
            init = last if fits else None
        tol = self._tolerance({**self._solver_args, **(solver_args or {})}, own.dtype)
        with quietly():
            found = self._solved(own, init, tol)
        if not own.transformed:
            self._last = found[1]
            warn_unless_solved(found[1], np.asarray(tol, own.dtype), self._options["max_iter"])
        return found

    def _solved(self, values: Values, init: Any, tol: float) -> tuple[Outputs, Result]:
        on_host = all(isinstance(array, np.ndarray) for array in values.arrays)
        if on_host and not (values.transformed or values.batch):
            return self._member(values.dtype, values.arrays, init, tol)
        as_numpy = values.dtype == np.float64 and not x64_is_on()
        with jax.enable_x64(x64_is_on() or as_numpy):
            static: Any = {"dtype": values.dtype, "axes": values.axes}
            data = values.arrays, init, np.asarray(tol, values.dtype)
            if may_interpret(data, self._options["verbose"], None):
                found = self._deferred[1](*data, self._deferred[0](*data, **static), **static)
            else:
                found = self._compiled(*data, **static)
        return jax.device_get(found) if as_numpy else found

    def _tolerance(self, solver_args: dict[str, Any], dtype: np.dtype) -> float:
        given = [own for name, own in solver_args.items() if name in ACCURACIES and own]
        if self._tol is not None or not given:
            return default_tolerance(dtype) if self._tol is None else self._tol
        return max(min(given), TIGHTEST[dtype.itemsize])

    def _members(
        self, part: Any, values: tuple, init: Any, *rest: Any, dtype: np.dtype, axes: tuple
    ) -> Any:
        """`part` for each member. `rest` is the tolerance, and then any that have a batch axis."""
        member = functools.partial(part, dtype)
        if 0 in axes:
            own_start = isinstance(init, Result) and np.ndim(init.status)
            member = jax.vmap(member, (axes, 0 if own_start else None, None, 0)[: 2 + len(rest)])  # type: ignore[assignment]
        return member(values, init, *rest)

    @full_precision
    def _member(self, dtype: np.dtype, values: tuple, init: Any, tol: Data) -> Any:
        instance, model = self._instance(dtype, values)
        return self._outputs_of(instance, solve(model, tol=tol, init=init, **self._options))  # type: ignore[arg-type]

    def _iterated(self, dtype: np.dtype, values: tuple, init: Any, tol: Data) -> Run:
        return iterate(*self._read(self._instance(dtype, values)[1], init, tol))

    def _concluded(self, dtype: np.dtype, values: tuple, init: Any, tol: Data, run: Run) -> Any:
        instance, model = self._instance(dtype, values)
        return self._outputs_of(instance, conclude(self._read(model, init, tol)[0], run))

    def _read(self, model: Any, init: Any, tol: Data) -> tuple:
        method, max_iter = self._options["method"], self._options["max_iter"]
        return prepared(read_request(model, method, tol, max_iter, init))

    def _instance(self, dtype: np.dtype, values: tuple) -> tuple[Instance, Any]:
        """The cone program for these values, and its model."""
        pairs = zip(values, self._parameters, strict=True)
        # So that both triangles get their share of the gradient.
        symmetric = [(v + v.mT) / 2 if _is_symmetric(own) else v for v, own in pairs]
        instance = self._program(symmetric, dtype)
        return instance, _invalid_unless_attributes_hold(instance.model, self._parameters, values)

    def _outputs_of(self, instance: Instance, result: Result) -> tuple[Outputs, Result]:
        needed = result.solution, result.status, result.objective
        if is_traced(needed):
            outputs, objective = self._in_users_terms(instance, *needed)
        else:  # JAX would compile each of these small operations.
            found = self._in_users_terms(instance, *jax.tree.map(np.asarray, needed))
            in_jax = isinstance(result.status, jax.Array)
            outputs, objective = jax.device_put(found) if in_jax else found
        return outputs, dataclasses.replace(result, objective=objective)

    def _in_users_terms(
        self, instance: Instance, solution: ConicSolution, status: Data, objective: Data
    ) -> tuple[Outputs, Data]:
        xp, outputs = namespace(status), []
        exists = status < int(Status.PRIMAL_INFEASIBLE)
        for (is_dual, selection), variable in zip(self._outputs, self._variables, strict=True):
            value = xp.where(exists, instance.read(solution, is_dual, selection), 0)
            if not is_dual:
                value = xp.exp(value) if self._gp else _with_sign(value, variable)
            outputs.append(xp.where(exists, value, xp.nan))
        objective = self._sign * (objective + instance.offset)
        return tuple(outputs), xp.exp(objective) if self._gp else objective


def _invalid_unless_attributes_hold(model: Any, parameters: tuple, values: tuple) -> Any:
    """A traced value cannot be refused. NaN in the costs gives its member INVALID_INPUT."""
    traced = [pair for pair in zip(parameters, values, strict=True) if is_traced(pair[1])]
    conditions = [holds.all() for pair in traced for _, holds in conditions_on(*pair)]
    if not conditions:
        return model
    valid = functools.reduce(jnp.logical_and, conditions)
    return dataclasses.replace(model, q=jnp.where(valid, model.q, jnp.nan))


def _is_symmetric(parameter: cp.Parameter) -> bool:
    return any(parameter.attributes[name] for name in ("symmetric", "PSD", "NSD"))


def _with_sign(value: Data, variable: cp.Variable) -> Data:
    """Exactly, since a logarithm or a root may follow."""
    side = 1 if variable.is_nonneg() else -1 if variable.is_nonpos() else 0
    return namespace(value).where(side * value < 0, 0, value) if side else value
