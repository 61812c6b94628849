"""Large matrix problems whose answers have low rank, in the time of one eigendecomposition."""

from typing import Any

import numpy as np

import mgadmm_jax as mg

from .. import checker, generators
from ..harness import OURS, Row, Rows, time_ours, time_peer
from ..memory import peak_megabytes
from ..peers import conic, statistical
from ..timing import repeated

TOLERANCE = 1e-4
ACCURACY = 1e-3
SECONDS = 120


def low_rank(quick: bool) -> Rows:
    """Completion, robust PCA and max-cut at order 1000, each beside a peer."""
    n, rank, share = (20, 1, 0.8) if quick else (1000, 10, 0.1)
    symmetric = generators.invalid_correlation(n)
    eigh = repeated(lambda: np.linalg.eigh(symmetric))[1]

    def judged(row: Row, error: float) -> Row:
        verified = row["status"] == "SOLVED" and bool(error <= ACCURACY)
        units = row["seconds"] and row["seconds"] / eigh
        return row | {"eigendecompositions": units, "error": error, "verified": verified}

    def race(name: str, model: Any, field: str, error: Any, *peer: Any) -> Rows:
        result, row = time_ours(name, model, tol=TOLERANCE)
        yield judged(row, error(getattr(result.solution, field), result.solution))
        answer, row = time_peer(name, *peer, limit=SECONDS)
        yield judged(row, np.inf if answer is None else error(answer, result.solution))

    problem = generators.completion(n, rank, share)
    data = problem.f.F.entries, problem.f.b, problem.p.weight
    peer: tuple = "alternating least squares", statistical.alternating_least_squares, *data, rank
    yield from race(
        "completion", problem, "x", lambda X, _: checker.completion_error(*data, X), *peer
    )

    M, planted = generators.corrupted_low_rank(n, rank)
    peer, size = ("pyrpca", statistical.pyrpca, M), np.linalg.norm(planted)
    model = mg.models.RobustPCA(M)
    yield from race(
        "robust PCA", model, "low_rank", lambda L, _: np.linalg.norm(L - planted) / size, *peer
    )

    sdp = generators.max_cut(n)

    def cut_error(X: np.ndarray, ours: Any) -> float:
        return max(checker.sdp_violation(sdp, X), checker.max_cut_gap(sdp, X, ours.y))

    peer = "scs", conic.scs_sdp, sdp.C, sdp.A, sdp.b, None, False, TOLERANCE
    yield from race("max-cut", sdp, "X", cut_error, *peer)


def large_completion(quick: bool) -> Rows:
    """Completion at 4000 x 4000, with its peak memory."""
    sizes = (20, 1, 0.8) if quick else (4000, 10, 0.1)
    problem = generators.completion(*sizes)
    result, row = time_ours(f"order {sizes[0]}", problem, OURS, repeat=False, tol=TOLERANCE)
    data = problem.f.F.entries, problem.f.b, problem.p.weight
    error = checker.completion_error(*data, result.solution.x)
    before, peak = peak_megabytes(generators.completion, *sizes)
    row["memory over the matrix"] = 1e6 * (peak - before) / problem.f.b.nbytes
    yield row | {"error": error, "verified": bool(result.converged and error <= ACCURACY)}
