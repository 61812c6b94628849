"""The composite problems as CVXPY states them, for Clarabel and for judging any answer."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from . import Timed


def _variation(cp: Any, image: Any, side: int) -> Any:
    """Of a square image that is held as a vector, row by row."""
    steps = sp.diags([np.append(-np.ones(side - 1), 0), np.ones(side - 1)], [0, 1])
    slopes = [sp.kron(steps, sp.eye(side)) @ image, sp.kron(sp.eye(side), steps) @ image]
    return cp.sum(cp.norm(cp.vstack(slopes), axis=0))


def _blur(kernel: np.ndarray, side: int) -> Any:
    rolls = [sp.csr_array(np.roll(np.eye(side), by, axis=0)) for by in range(len(kernel))]
    return sum(kernel[i, j] * sp.kron(rolls[i], rolls[j]) for i, j in np.ndindex(kernel.shape))


def _lasso(cp: Any, x: Any, d: Any) -> Any:
    return cp.sum_squares(d.F @ x - d.b) / 2 + d.weight * cp.norm1(x)


# The objective and the constraints, from CVXPY, the variable as a vector, and the data.
STATEMENTS: dict[str, Any] = {
    "trend filtering": lambda cp, x, d: (
        cp.sum_squares(x - d.b) / 2 + d.weight * cp.norm1(cp.diff(x, 2)),
    ),
    "TV denoising": lambda cp, x, d: (
        cp.sum_squares(x - d.b.ravel()) / 2 + d.weight * _variation(cp, x, len(d.b)),
    ),
    "TV deblurring": lambda cp, x, d: (
        cp.sum_squares(_blur(d.kernel, len(d.b)) @ x - d.b.ravel()) / 2
        + d.weight * _variation(cp, x, len(d.b)),
    ),
    "non-negative fused lasso": lambda cp, x, d: (
        _lasso(cp, x, d) + d.fusion * cp.norm1(cp.diff(x)),
        x >= 0,
    ),
    "sparse group lasso": lambda cp, x, d: (
        _lasso(cp, x, d)
        + d.grouping * cp.sum(cp.norm(cp.reshape(x, (-1, d.length), order="C"), axis=1)),
    ),
    "quantile regression": lambda cp, x, d: (
        cp.sum(cp.pos(d.F @ x - d.b)) + d.quantile * cp.sum(d.b - d.F @ x),
    ),
    "linear SVM": lambda cp, x, d: (
        cp.sum_squares(x[1:]) / 2 + cp.sum(cp.pos(1 - cp.multiply(d.b, d.F @ x[1:] + x[0]))),
    ),
    "maximum entropy": lambda cp, x, d: (-cp.sum(cp.entr(x)), d.F @ x == d.b),
    "Poisson unmixing": lambda cp, x, d: (cp.sum(d.F @ x) - d.b @ cp.log(d.F @ x), x >= 0),
    "complex compressed sensing": lambda cp, x, d: (cp.norm1(x), d.F @ x == d.b),
    "matrix completion": lambda cp, x, d: (
        cp.sum_squares(x[d.seen.ravel()] - d.b[d.seen]) / 2
        + d.weight * cp.normNuc(cp.reshape(x, d.b.shape, order="C")),
    ),
}


def _stated(name: str, data: Any) -> tuple[Any, Any]:
    import cvxpy as cp

    x = cp.Variable(data.size, complex=np.iscomplexobj(data.b))
    objective, *constraints = STATEMENTS[name](cp, x, data)
    return cp.Problem(cp.Minimize(objective), constraints), x


def judged(name: str, data: Any, answer: np.ndarray) -> tuple[float, float]:
    """The objective and the largest violation, from NumPy arithmetic on the answer."""
    problem, x = _stated(name, data)
    x.value = answer
    violations = [np.max(constraint.violation()) for constraint in problem.constraints]
    return float(problem.objective.value), max(violations, default=0.0)


def clarabel(name: str, data: Any, tol: float) -> Timed:
    """CVXPY's own translation is not timed."""
    problem, x = _stated(name, data)
    options = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol)
    cones, chain, inverse = problem.get_problem_data("CLARABEL", solver_opts=options)

    def solve() -> tuple[Any, bool]:
        found = chain.solve_via_data(problem, cones, solver_opts=dict(options))
        problem.unpack_results(found, chain, inverse)
        return x.value, problem.status == "optimal"

    return solve


def scikit_image(image: np.ndarray, weight: float, options: dict[str, Any]) -> Timed:
    from skimage.restoration import denoise_tv_chambolle

    return lambda: (denoise_tv_chambolle(image, weight, **options), True)
