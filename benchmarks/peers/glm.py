"""Solvers of the elastic net with an intercept. Each answer is (coefficients, intercepts)."""

import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from . import Timed

# R times itself, so that its start-up does not count. A path is not cut short.
_R_SCRIPT = """
a <- commandArgs(TRUE); setwd(a[1]); suppressMessages(library(glmnet))
read <- function(name) readBin(name, "double", file.size(name) / 8)
y <- read("y"); alphas <- read("alphas"); n <- as.integer(a[2])
X <- if (file.exists("indptr")) {
  sparseMatrix(read("indices"), p = read("indptr"), x = read("data"), dims = c(length(y), n),
               index1 = FALSE)
} else matrix(read("data"), ncol = n)
glmnet.control(fdev = 0, devmax = 1)
ratio <- as.numeric(a[4]); lambda <- alphas; times <- c()
while (length(times) < 2 || (length(times) < 5 && sum(times) < 2)) {
  began <- Sys.time()
  fit <- glmnet(X, y, a[3], alpha = ratio, lambda = lambda, standardize = FALSE,
                thresh = as.numeric(a[5]), maxit = 1e7, type.gaussian = "naive")
  times <- c(times, as.numeric(Sys.time() - began, units = "secs"))
}
writeBin(c(times[1], min(times), as.vector(as.matrix(coef(fit)))), "answer")
"""


def glmnet(
    family: str, X: Any, y: Any, l1_ratio: float, alphas: Any, tol: float, limit: float
) -> tuple[Any, str, float | None, float | None]:
    """The answer, the status, and the first and the shortest time. Its `thresh` is tol squared."""
    if not shutil.which("Rscript"):
        return None, "missing", None, None
    arrays = {"y": y, "alphas": alphas}
    if scipy.sparse.issparse(X):
        arrays |= {"data": X.data, "indices": X.indices, "indptr": X.indptr}
    else:
        arrays["data"] = X.T
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for key, array in arrays.items():
            np.asarray(array, float).tofile(folder / key)
        (folder / "fit.R").write_text(_R_SCRIPT)
        arguments = folder / "fit.R", folder, X.shape[1], family, l1_ratio, tol**2
        try:
            finished = subprocess.run(
                ["Rscript", *map(str, arguments)], capture_output=True, text=True, timeout=limit + 9
            )
        except subprocess.TimeoutExpired:
            return None, "timed out", limit, limit
        if finished.returncode:
            missing = "no package called" in finished.stderr
            return None, "missing" if missing else "failed: R", None, None
        first, shortest, *numbers = np.fromfile(folder / "answer")
    table = np.reshape(numbers, (-1, X.shape[1] + 1))
    if len(table) < len(alphas):
        return None, "unsolved", first, shortest
    return (table[:, 1:], table[:, 0]), "SOLVED", first, shortest


def _fitting(make: Callable[[], Any], X: Any, y: Any) -> Timed:
    """It first runs on a corner of the data, outside the timing, in case it compiles."""

    def solve(X: Any = X, y: Any = y) -> tuple[Any, bool]:
        fitted = make().fit(X, y)
        return (np.reshape(fitted.coef_, (1, -1)), np.ravel(fitted.intercept_)), True

    solve(
        X[:60, :20].copy() if scipy.sparse.issparse(X) else np.asfortranarray(X[:60, :20]), y[:60]
    )
    return solve


def skglm(family: str, X: Any, y: Any, l1_ratio: float, alphas: Any, tol: float) -> Timed:
    from skglm import ElasticNet, Lasso, SparseLogisticRegression

    options = {"alpha": alphas[0], "tol": tol * alphas[0], "max_iter": 1000}
    X = scipy.sparse.csc_matrix(X) if scipy.sparse.issparse(X) else X
    if family == "binomial":
        return _fitting(lambda: SparseLogisticRegression(l1_ratio=l1_ratio, **options), X, y)
    return _fitting(
        lambda: Lasso(**options) if l1_ratio == 1 else ElasticNet(l1_ratio=l1_ratio, **options),
        X,
        y,
    )


def glum(family: str, X: Any, y: Any, l1_ratio: float, alphas: Any, tol: float) -> Timed:
    from glum import GeneralizedLinearRegressor

    options = {"alpha": alphas[0], "l1_ratio": l1_ratio, "gradient_tol": tol * alphas[0]}
    return _fitting(lambda: GeneralizedLinearRegressor(family=family, **options), X, y)


def scikit_learn(family: str, X: Any, y: Any, l1_ratio: float, alphas: Any, tol: float) -> Timed:
    """Of these fits it has only the logistic one, by SAGA, which wants X by rows."""
    from sklearn.linear_model import LogisticRegression

    options = {"C": 1 / (alphas[0] * len(y)), "l1_ratio": l1_ratio, "tol": tol, "max_iter": 1000}
    return _fitting(lambda: LogisticRegression(solver="saga", **options), X.copy(order="C"), y)
