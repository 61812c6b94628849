"""Solvers of the graphical lasso with an unpenalised diagonal, and of robust PCA."""

import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from . import Timed

# Solvers that compile with Numba first run on this, outside the timing.
_WARM_UP = np.eye(4) + 0.5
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


def gglasso(S: np.ndarray, alpha: float, tol: float) -> Timed:
    """Its block solver, which splits over connected components."""
    import contextlib
    import io

    from gglasso.solver.single_admm_solver import block_SGL

    def solve(S: np.ndarray = S) -> tuple[Any, bool]:
        with contextlib.redirect_stdout(io.StringIO()):
            found = block_SGL(S, alpha, np.eye(len(S)), tol=tol / 1000, rtol=tol, max_iter=10_000)
        return found["Theta"], True

    solve(_WARM_UP)
    return solve


def pyrpca(M: np.ndarray) -> Timed:
    from pyrpca import rpca_pcp_ialm

    return lambda: (rpca_pcp_ialm(M, max(M.shape) ** -0.5, verbose=False)[0], True)
