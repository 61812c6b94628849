"""Solvers of the graphical lasso with an unpenalised diagonal, and of robust PCA."""

import contextlib
import io
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from . import Timed

# Solvers that compile with Numba first run on this, outside the timing.
_WARM_UP = np.eye(4) + 0.5
_PENALTIES = {"group": "GGL", "fused": "FGL"}
# R times itself, so that its start-up does not count.
_R_SCRIPT = """
a <- commandArgs(TRUE); p <- as.integer(a[2])
S <- matrix(readBin(a[1], "double", p * p), p)
alpha <- as.numeric(a[3]); tol <- as.numeric(a[4]); library(glasso)
t <- system.time(r <- glasso(S, alpha, thr = tol, penalize.diagonal = FALSE))
writeBin(c(t[["elapsed"]], as.vector(r$wi)), a[1])
"""


def r_glasso(
    S: np.ndarray, alpha: float, tol: float, limit: float
) -> tuple[Any, str, float | None]:
    """The answer, the status and the time. R runs in a process of its own already."""
    if not shutil.which("Rscript"):
        return None, "missing", None
    with tempfile.TemporaryDirectory() as folder:
        path, script = Path(folder) / "matrix", Path(folder) / "glasso.R"
        S.tofile(path)
        script.write_text(_R_SCRIPT)
        command = ["Rscript", *map(str, (script, path, len(S), alpha, tol))]
        try:
            finished = subprocess.run(command, capture_output=True, text=True, timeout=limit + 1)
        except subprocess.TimeoutExpired:
            return None, "timed out", limit
        if finished.returncode:
            return None, "missing" if "no package called" in finished.stderr else "failed: R", None
        numbers = np.fromfile(path)
    return numbers[1:].reshape(S.shape), "SOLVED", float(numbers[0])


def scikit_learn(S: np.ndarray, alpha: float, tol: float) -> Timed:
    from sklearn.covariance import graphical_lasso

    # Its tolerance bounds the absolute gap, and the objective is about p.
    return lambda: (graphical_lasso(S, alpha, tol=tol * len(S) / 10, max_iter=1000)[1], True)


def skglm(S: np.ndarray, alpha: float, tol: float) -> Timed:
    from skglm.covariance import GraphicalLasso

    def solve(S: np.ndarray = S) -> tuple[Any, bool]:
        weights = 1 - np.eye(len(S))
        estimator = GraphicalLasso(alpha, weights=weights, algo="primal", max_iter=1000, tol=tol)
        return estimator.fit(S, mode="precomputed").precision_, True

    solve(_WARM_UP)
    return solve


def _by_gglasso(solve: Callable[[np.ndarray], Any], S: np.ndarray) -> Timed:
    def silently(S: np.ndarray = S) -> tuple[Any, bool]:
        with contextlib.redirect_stdout(io.StringIO()):
            return solve(S), True

    silently(np.tile(_WARM_UP, (*S.shape[:-2], 1, 1)))
    return silently


def _limits(tol: float) -> dict[str, Any]:
    return {"tol": tol / 1000, "rtol": tol, "max_iter": 10_000}


def _identities(S: np.ndarray) -> np.ndarray:
    return np.eye(S.shape[-1]) + np.zeros_like(S)


def gglasso(S: np.ndarray, alpha: float, tol: float) -> Timed:
    """Its block solver, which splits over connected components."""
    from gglasso.solver.single_admm_solver import block_SGL

    return _by_gglasso(lambda S: block_SGL(S, alpha, _identities(S), **_limits(tol))["Theta"], S)


def gglasso_joint(S: np.ndarray, alpha: float, beta: float, penalty: str, tol: float) -> Timed:
    from gglasso.solver.admm_solver import ADMM_MGL

    rest = alpha, beta, _PENALTIES[penalty]
    return _by_gglasso(lambda S: ADMM_MGL(S, *rest, _identities(S), **_limits(tol))[0]["Theta"], S)


def gglasso_newton(S: np.ndarray, alpha: float, beta: float, penalty: str, tol: float) -> Timed:
    """Its proximal-point Newton method, after its own start by ADMM."""
    from gglasso.solver.ppdna_solver import warmPPDNA

    rest = alpha, beta, _PENALTIES[penalty]
    return _by_gglasso(lambda S: warmPPDNA(S, *rest, _identities(S), eps=tol)[0]["Theta"], S)


def gglasso_latent(S: np.ndarray, alpha: float, mu: float, tol: float) -> Timed:
    from gglasso.solver.single_admm_solver import ADMM_SGL

    def solve(S: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = ADMM_SGL(S, alpha, _identities(S), latent=True, mu1=mu, **_limits(tol))[0]
        return found["Theta"], found["L"]

    return _by_gglasso(solve, S)


def pyrpca(M: np.ndarray) -> Timed:
    from pyrpca import rpca_pcp_ialm

    return lambda: (rpca_pcp_ialm(M, max(M.shape) ** -0.5, verbose=False)[0], True)


def alternating_least_squares(seen: np.ndarray, M: np.ndarray, weight: float, rank: int) -> Timed:
    """Completion as U V' with a ridge on both, which has the same optimum. It is told the rank."""

    def fitted(seen: np.ndarray, M: np.ndarray, V: np.ndarray) -> np.ndarray:
        grams = (seen @ (V[:, :, None] * V[:, None]).reshape(len(V), -1)).reshape(-1, rank, rank)
        return np.linalg.solve(grams + weight * np.eye(rank), (M @ V)[..., None])[..., 0]

    def solve() -> tuple[Any, bool]:
        mask, X = seen.astype(float), 0 * M
        V = np.random.default_rng(0).normal(size=(M.shape[1], rank))
        for _ in range(1000):
            U = fitted(mask, M, V)
            V = fitted(mask.T, M.T, U)
            X, last = U @ V.T, X
            if np.linalg.norm(X - last) <= 1e-5 * np.linalg.norm(X):
                return X, True
        return X, False

    return solve
