"""A CVXPY solver on the model `Conic`."""

import time
from typing import Any

import jax
import numpy as np
import scipy.sparse
from cvxpy import settings
from cvxpy.constraints import SOC, ExpCone, PowCone3D, SvecPSD
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.utilities.psd_utils import TriangleKind

from ..driver.solve import solve
from ..models import Conic
from ..results.status import Status, quietly

# CVXPY keeps "method" for itself. The other names are those of SCS and OSQP.
_OPTIONS = {
    "algorithm": "method",
    **dict.fromkeys(("tol", "eps", "eps_abs", "eps_rel"), "tol"),
    **dict.fromkeys(("max_iter", "max_iters"), "max_iter"),
    **dict.fromkeys(("time_limit", "time_limit_secs"), "time_limit"),
}
_STATUSES = {
    Status.SOLVED: settings.OPTIMAL,
    Status.MAX_ITERATIONS: settings.USER_LIMIT,
    Status.TIME_LIMIT: settings.USER_LIMIT,
    Status.PRIMAL_INFEASIBLE: settings.INFEASIBLE,
    Status.DUAL_INFEASIBLE: settings.UNBOUNDED,
    Status.NON_FINITE: settings.SOLVER_ERROR,
    Status.INVALID_INPUT: settings.SOLVER_ERROR,
}


class MGADMMSolver(ConicSolver):
    """For a quadratic objective, and linear, second-order, PSD, exponential and power cones.

    `problem.solve` passes `tol`, `max_iter`, `time_limit` and `verbose` on to `solve`, and
    `algorithm` as its `method`. The names `eps`, `eps_abs`, `eps_rel` and `max_iters` work too.
    With `warm_start`, CVXPY's default, a solve starts from the problem's last solution. A run that
    meets a limit has the status "user_limit". `problem.solver_stats.extra_stats` is the `Result`.

    >>> import cvxpy as cp
    >>> x = cp.Variable()
    >>> problem = cp.Problem(cp.Minimize(cp.square(x - 3)), [x <= 1])
    >>> round(float(problem.solve(solver=MGADMMSolver())), 4)
    4.0
    """

    SUPPORTED_CONSTRAINTS: Any = (
        *ConicSolver.SUPPORTED_CONSTRAINTS,
        SOC,
        ExpCone,
        PowCone3D,
        SvecPSD,
    )
    EXP_CONE_ORDER: Any = (0, 1, 2)
    PSD_TRIANGLE_KIND: Any = TriangleKind.LOWER
    PSD_SQRT2_SCALING: Any = True

    # CVXPY forgets its last solution whenever the solver differs from the last one.
    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def name(self) -> str:
        return "MGADMM_JAX"

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Any) -> str:
        return (
            "@misc{mgadmm, author = {Qin and Xiao and Li}, title = {A Majorized-Generalized "
            "Alternating Direction Method of Multipliers for Convex Composite Programming}}"
        )

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> Any:
        options, sizes = _read_options(solver_opts), data[self.DIMS]
        model = Conic(data.get(settings.P), data["c"], data["A"], data["b"], cones_of(sizes))
        cache = {} if solver_cache is None else solver_cache
        began = time.perf_counter()
        with quietly():  # CVXPY reports the status in its own way.
            # A problem that is not DPP may become a cone program of another size.
            shape, last = cache.get(self.name(), (None, None))
            init = last if warm_start and shape == data["A"].shape else None
            result = jax.device_get(solve(model, init=init, verbose=verbose, **options))
        cache[self.name()] = data["A"].shape, result
        x = _within_bounds(result.solution.x, data["A"], data["b"], sizes)
        return result, x, time.perf_counter() - began

    def invert(self, solution: Any, inverse_data: Any) -> Any:
        result, x, seconds = solution
        status = _STATUSES[Status(int(result.status))]
        status = settings.UNBOUNDED_INACCURATE if result.no_minimiser else status
        statistics = {
            settings.SOLVE_TIME: seconds,
            settings.NUM_ITERS: int(result.iterations),
            settings.EXTRA_STATS: result,
        }
        dual = (
            result.certificate.multiplier if status == settings.INFEASIBLE else result.solution.dual
        )
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        duals = utilities.get_dual_values(np.array(dual), utilities.extract_dual_value, constraints)
        if status not in settings.SOLUTION_PRESENT:
            return failure_solution(
                status, statistics, duals if status == settings.INFEASIBLE else {}
            )
        value = float(result.objective) + inverse_data[settings.OFFSET]
        primal = {inverse_data[self.VAR_ID]: x}
        return Solution(status, value, primal, duals, statistics)


def cones_of(sizes: Any) -> dict[str, Any]:
    """CVXPY's dimensions, as `Conic` takes them."""
    linear = {"z": sizes.zero, "l": sizes.nonneg}
    return linear | {"q": sizes.soc, "s": sizes.psd, "ep": sizes.exp, "p": sizes.p3d}


def _read_options(given: dict[str, Any]) -> dict[str, Any]:
    """Of several tolerances the tightest holds. In SCS and OSQP, zero turns one off."""
    given = {name: value for name, value in given.items() if name != "use_quad_obj"}
    if unknown := sorted(given.keys() - _OPTIONS.keys()):
        raise ValueError(f"MGADMMSolver has no option {unknown[0]!r}; it takes {tuple(_OPTIONS)}")
    options: dict[str, Any] = {}
    for name, value in given.items():
        ours = _OPTIONS[name]
        if value is not None and (name == ours or value != 0):
            options[ours] = min(value, options[ours]) if ours in options else value
    return options


def _within_bounds(x: Any, A: Any, b: Any, sizes: Any) -> np.ndarray:
    """x, moved to meet each sign of one variable exactly. Just outside, CVXPY may find NaN."""
    equations, signed = sizes.zero, np.zeros(len(b), bool)
    signed[: equations + sizes.nonneg] = True
    # The last two entries of an exponential cone are not negative, nor a power cone's first two.
    triples = [False, True, True] * sizes.exp + [True, True, False] * len(sizes.p3d)
    signed[len(b) - len(triples) :] = triples
    rows, b = scipy.sparse.csr_array(A)[signed], b[signed]
    rows.eliminate_zeros()
    (single,) = np.nonzero(np.diff(rows.indptr) == 1)
    columns, entries = rows.indices[rows.indptr[single]], rows.data[rows.indptr[single]]
    x, bounds = np.array(x), b[single] / entries
    for move, side in ((np.minimum, entries > 0), (np.maximum, entries < 0)):
        chosen = side | (single < equations)
        move.at(x, columns[chosen], bounds[chosen])
    return x
