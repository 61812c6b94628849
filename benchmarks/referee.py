"""Running random instances in each way that a user can, and judging the outcome by Clarabel's."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import jax
import numpy as np

import mgadmm_jax as mg
from mgadmm_jax.cvxpy_backend import MGADMMSolver

from . import checker
from .random_models import Instance

CERTIFIED = mg.Status.PRIMAL_INFEASIBLE, mg.Status.DUAL_INFEASIBLE
RIGHT = "solved", "certified", "flagged"
FALSE = "false solution", "false certificate", "false flag", "missed flag"
OUTCOMES = *RIGHT, "undecided", "undecided at a solution", "unrefereed", *FALSE
SLOPES = "right slope", "NaN slope", "wrong slope"
MODES = "plain", "jit", "vmap"
# The next is asked if one fails, or disagrees with a solution.
REFEREES: list[tuple[str, dict]] = [
    ("CLARABEL", {}),
    ("CLARABEL", {"max_step_fraction": 0.8}),
    ("SCS", {"eps": 1e-8, "max_iters": 20_000}),
]
# By the size of a float: the errors allowed in an objective and in a slope.
ACCURACY = {8: (1e-4, 1e-3), 4: (1e-2, 5e-2)}
# The referee's differences are taken with this step. Where both sides agree, the slope exists.
STEP = 1e-3


@contextlib.contextmanager
def _silently() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@_silently()
def solve_plainly(model: Any) -> mg.Result:
    """A problem of CVXPY's goes through the back end, and gets the objective that CVXPY reports."""
    if not isinstance(model, cp.Problem):
        return mg.solve(model)
    data, chain, inverse = model.get_problem_data(MGADMMSolver(), solver_opts={})
    answer = chain.solve_via_data(model, data)
    if answer[0].status != mg.Status.SOLVED:
        return answer[0]
    model.unpack_results(answer, chain, inverse)
    return dataclasses.replace(answer[0], objective=model.value)


def _with_slope(forward: bool, model: Any, moved: Any, weights: Any) -> tuple[mg.Result, Any]:
    if moved is None:
        return mg.solve(model), None

    def weighted(t: Any) -> tuple[Any, mg.Result]:
        def between(a: Any, b: Any) -> Any:
            return a + t * jax.numpy.where(a == b, 0, b - a)

        result = mg.solve(jax.tree.map(between, model, moved))
        return weights @ result.solution.x, result

    derivative = jax.jacfwd if forward else jax.grad
    return derivative(weighted, has_aux=True)(np.zeros((), weights.dtype))[::-1]  # type: ignore[operator]


_PROGRAMS: dict[str, Callable[..., Any]] = {
    "jit": jax.jit(functools.partial(_with_slope, False)),
    "vmap": jax.jit(jax.vmap(functools.partial(_with_slope, True))),
}


def solve_all(instances: list[Instance], mode: str) -> list[tuple[mg.Result, Any]]:
    """Each result with its slope, if any: in reverse under `jit`, and forward under `vmap`."""
    if mode == "plain":
        return [(solve_plainly(instance.model), None) for instance in instances]
    arguments = [(i.model, *(i.slope[:2] if i.slope else (None, None))) for i in instances]
    with jax.enable_x64(
        any(getattr(a, "dtype", 0) == np.float64 for a in jax.tree.leaves(arguments))
    ):
        if mode == "jit":
            return [jax.device_get(_PROGRAMS[mode](*own)) for own in arguments]
        found = jax.device_get(_PROGRAMS[mode](*jax.tree.map(lambda *a: np.stack(a), *arguments)))
    return [jax.tree.map(lambda field, k=k: field[k], found) for k in range(len(instances))]


@_silently()
def outcome_of(instance: Instance, result: mg.Result) -> str:
    """One of OUTCOMES. The referee works on the well-scaled twin."""
    if result.no_minimiser:
        return "flagged" if instance.no_minimiser else "false flag"
    if instance.no_minimiser and result.converged:
        return "missed flag"
    if instance.no_minimiser and result.status == mg.Status.DUAL_INFEASIBLE:
        return "certified" if mg.verify(instance.model, result).ok else "false certificate"
    outcome = "unrefereed"
    for solver, options in REFEREES:
        with contextlib.suppress(cp.SolverError):  # A referee that fails has no opinion.
            instance.twin.solve(solver, **options)
            outcome = _beside_the_twin(instance, result)
        if outcome not in ("unrefereed", "false solution"):
            break
    return outcome


def _beside_the_twin(instance: Instance, result: mg.Result) -> str:
    twin = instance.twin
    if result.status in CERTIFIED:
        return "certified" if _is_rightly_certified(instance, result) else "false certificate"
    optimum = twin.value if twin.status.startswith("optimal") else np.nan
    found: Any = (result.objective - instance.offset) / instance.factor
    found = instance.measure(result.solution) if instance.measure else found
    right = checker.relative_error(found, optimum) <= ACCURACY[result.sigma.dtype.itemsize][0]
    if result.converged:
        return "solved" if right else "false solution"
    return "undecided at a solution" if right else "undecided"


def _is_rightly_certified(instance: Instance, result: mg.Result) -> bool:
    """A problem can be infeasible and have a ray of descent too. Either claim is then true."""
    twin = instance.twin
    if twin.status.startswith("unbounded") and result.status == mg.Status.PRIMAL_INFEASIBLE:
        twin = cp.Problem(cp.Minimize(0), twin.constraints)
        twin.solve("CLARABEL")
    allowed = ["infeasible"] + ["unbounded"] * int(result.status == mg.Status.DUAL_INFEASIBLE)
    return twin.status.split("_")[0] in allowed and mg.verify(instance.model, result).ok


@_silently()
def slope_outcome(instance: Instance, slope: Any) -> str | None:
    """One of SLOPES, or None if the referee's differences show no derivative."""
    if slope is None or instance.slope is None:
        return None
    try:
        values = [instance.slope.of_twin(t) for t in (-STEP, 0, STEP)]
    except Exception:
        return None
    left, right = np.diff(values) / STEP
    if abs(left - right) > 1e-4 * (1 + abs(left)):
        return None
    if np.isnan(slope):
        return "NaN slope"
    fits = checker.relative_error(slope, (left + right) / 2) <= ACCURACY[slope.dtype.itemsize][1]
    return "right slope" if fits else "wrong slope"
