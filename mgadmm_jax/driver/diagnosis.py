"""The warnings of a plain call: what went wrong, and what to do about it."""

import warnings

import jax
import numpy as np

from ..base.arrays import holds_complex
from ..base.fingerprint import equations
from ..base.pytrees import Data, nodes_of
from ..base.tracing import Traced
from ..problem.composite.model import CompositeProblem
from ..problem.general import Problem
from ..problem.lost_columns import lost_column
from ..problem.model import Model
from ..results.result import Result
from ..results.status import REMEDIES, ConvergenceWarning, Status, is_below_rounding
from .read import DEFAULT_MAX_ITER, LARGEST_MAX_ITER

NO_MINIMISER = (
    "The objective seems to have no minimiser: it keeps falling, ever more slowly, as x grows. "
    "The size of the solution is therefore arbitrary. Classes that can be separated do that, and "
    "so do a level with only zero counts and a logarithm that nothing holds back. Add a penalty "
    "or bounds."
)
REAL_BY_DEFAULT = (
    "The data is complex, but x is taken to be real. Pass x0=np.zeros(shape, complex) for a "
    "complex x, or a real x0 to say that this is meant."
)
STOPPED_EARLY = (
    "It stopped before max_iter, since more steps brought no progress. Rounding or nearly parallel "
    "columns do that. Centre and scale the data, or raise tol."
)


def warn_unless_solved(
    result: Result, tol: Data, max_iter: Data = None, model: Model | None = None
) -> None:
    """Warn of a result or a batch of them, from the frame of our caller's caller."""
    limit = min(DEFAULT_MAX_ITER if max_iter is None else int(max_iter), LARGEST_MAX_ITER)
    texts = [_failure(result, np.asarray(tol), limit, model), lost_column(model)]
    if np.any(flags := np.asarray(result.no_minimiser)):
        texts.append(_numbered(flags, "seem to lack a minimiser", NO_MINIMISER))
    if any(texts):
        warnings.warn(" ".join(filter(None, texts)), ConvergenceWarning, stacklevel=3)


def warn_if_real_by_default(problem: Model, model: Model) -> None:
    """Complex data inside a callable does not make x complex, which is easily overlooked."""
    if not isinstance(problem, Problem) or problem.x0 is not None:
        return
    if isinstance(model, CompositeProblem) and jax.tree.leaves(model.views.view)[0].complex:
        return
    functions = nodes_of(model, Traced)
    captured = (array for function in functions for array in function.captured)
    if not (holds_complex(problem) or any(a.dtype.kind == "c" and a.size > 1 for a in captured)):
        return
    # A filter that is applied through the FFT has a complex spectrum, and leaves x real.
    kinds = (eqn.params.get("fft_type") for f in functions for eqn in equations(f.program.jaxpr))
    if not any(kind in (jax.lax.FftType.IFFT, jax.lax.FftType.IRFFT) for kind in kinds):
        warnings.warn(REAL_BY_DEFAULT, UserWarning, stacklevel=4)


def _numbered(flags: np.ndarray, fault: str, text: str) -> str:
    if not flags.ndim:
        return text
    return f"{flags.sum()} of {flags.size} problems {fault}. Number {flags.argmax()}: {text}"


def _failure(result: Result, tol: np.ndarray, limit: int, model: Model | None) -> str:
    failed = np.asarray(result.status) != (Status.SOLVED if tol > 0 else Status.MAX_ITERATIONS)
    failed &= ~np.asarray(result.no_minimiser)
    if not failed.any():
        return ""
    code, iterations, primal, dual = (
        np.atleast_1d(field)[failed.argmax()]
        for field in (
            result.status,
            result.iterations,
            result.primal_residual,
            result.dual_residual,
        )
    )
    status = Status(int(code))
    exhausted = status == Status.MAX_ITERATIONS
    remedy = STOPPED_EARLY if exhausted and iterations < limit else REMEDIES[status]
    if model is not None and status in (Status.MAX_ITERATIONS, Status.TIME_LIMIT):
        remedy = f"{model.advice()} {remedy}".strip()
    if exhausted and is_below_rounding(tol):
        remedy = f"tol={tol:.1g} is beyond the precision of {tol.dtype}; raise it."
    if exhausted and tol.dtype == np.float32:
        remedy += " Data in float64 allows more accuracy than float32."
    text = f"{status.name} after {iterations} iterations (residuals {primal:.1e} and {dual:.1e})."
    return f"{_numbered(failed, 'are unsolved', text)} {remedy}"
