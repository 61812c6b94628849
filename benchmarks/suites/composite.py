"""Problems stated in one line, against Clarabel and scikit-image."""

from typing import Any

import jax
import numpy as np

from ..composite_cases import CASES, case, statement
from ..harness import Row, Rows, time_ours, time_peer
from ..memory import peak_megabytes
from ..peers import composite as peers

# An answer counts if its objective and its constraints hold to this.
ACCURACY = 1e-5
PEER_TOLERANCES = (1e-5, 1e-6, 1e-7, 1e-8)
LOOSE_TOLERANCES = (0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5)


def as_vector(x: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(x)])


def error_of(name: str, data: Any, answer: Any, optimum: float) -> float:
    if answer is None:
        return np.inf
    objective, violation = peers.judged(name, data, as_vector(answer))
    error = abs(objective - optimum) / (1 + abs(optimum))
    return float(np.max([error, violation / (1 + abs(data.b).max())]))


def _judged(row: Row, error: float) -> Row:
    return row | {"error": error, "verified": error <= ACCURACY and row["status"] == "SOLVED"}


def composite(quick: bool) -> Rows:
    """Eleven textbook problems in one line each, against Clarabel through CVXPY."""
    for name in list(CASES)[:2] if quick else CASES:
        data, problem = case(name, 0.005 if quick else 1)
        exact = time_peer(name, "", peers.clarabel, name, data, 1e-9, limit=300)[0]
        optimum = peers.judged(name, data, exact)[0]
        result, row = time_ours(name, problem)
        yield _judged(row, error_of(name, data, result.solution.x, optimum))
        for tol in () if quick else PEER_TOLERANCES:
            answer, row = time_peer(name, "clarabel", peers.clarabel, name, data, tol, limit=300)
            row = _judged(row | {"tol": tol}, error_of(name, data, answer, optimum))
            if row["verified"] or tol == PEER_TOLERANCES[-1]:
                yield row
                break


def denoising(quick: bool) -> Rows:
    """TV denoising at 512 x 512, to the objectives that scikit-image reaches."""
    name = "TV denoising"
    data, problem = case(name, 0.02 if quick else 16)
    settings: dict[str, dict] = {"its default": {}} | {
        f"{count} iterations": {"eps": 0, "max_num_iter": count} for count in (100, 1000)
    }
    for label, options in list(settings.items())[: 1 if quick else None]:
        image, row = time_peer(
            label, "scikit-image", peers.scikit_image, data.b, data.weight, options, limit=300
        )
        goal = peers.judged(name, data, (data.b if image is None else image).ravel())[0]
        yield row | {"objective": goal, "verified": image is not None}
        for tol in LOOSE_TOLERANCES:
            result, row = time_ours(label, problem, repeat=False, tol=tol)
            objective = peers.judged(name, data, result.solution.x.ravel())[0]
            if objective <= goal or tol == LOOSE_TOLERANCES[-1]:
                row = time_ours(label, problem, tol=tol)[1]
                yield row | {"tol": tol, "objective": objective, "verified": objective <= goal}
                break


def composite_growth(quick: bool) -> Rows:
    """Time and peak memory of the composite problems with ten times the data."""
    for name in list(CASES)[:1] if quick else CASES:
        for scale in (0.005,) if quick else (1, 10):
            result, row = time_ours(f"{name} x{scale}", statement(name, scale))
            if not quick:
                before, peak = peak_megabytes(statement, name, scale)
                row["megabytes over imports"] = peak - before
            yield row | {"verified": bool(result.converged)}
