"""SCS on semidefinite problems in one matrix, whose variable is that matrix as SCS packs it."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from . import Timed


def scs_call(data: dict[str, Any], cones: dict[str, Any], tol: float) -> Timed:
    from scs import SCS

    def solve() -> tuple[Any, bool]:
        result = SCS(data, cones, eps_abs=tol, eps_rel=tol, max_iters=10**9, verbose=False).solve()
        return result["x"], result["info"]["status"] == "solved"

    return solve


def scs_sdp(
    C: np.ndarray, A: Any, b: np.ndarray, weights: Any, nonnegative: bool, tol: float
) -> Timed:
    """minimise <X, weights * X> / 2 + <C, X> subject to A vec(X) = b and X PSD."""
    n = len(C)
    i, j = np.triu_indices(n)
    entries, packed = np.where(i == j, 0.5, np.sqrt(0.5)), np.arange(len(i))
    positions = np.concatenate([i * n + j, j * n + i]), np.tile(packed, 2)
    unpack = sp.csc_matrix((np.tile(entries, 2), positions), (n * n, len(i)))
    inside = [-sp.identity(len(i))] * (1 + nonnegative)
    data = {"A": sp.csc_matrix(sp.vstack([A @ unpack, *inside])), "c": C.ravel() @ unpack}
    data["b"] = np.pad(b, (0, len(inside) * len(i)))
    if weights is not None:
        data["P"] = sp.diags(weights[i, j], format="csc")
    call = scs_call(data, {"z": len(b), "l": len(i) * nonnegative, "s": [n]}, tol)

    def solve() -> tuple[Any, bool]:
        x, solved = call()
        return (unpack @ x).reshape(n, n), solved

    return solve


def scs_correlation(G: np.ndarray, tol: float) -> Timed:
    n = len(G)
    diagonal = sp.csr_matrix((np.ones(n), (np.arange(n), np.arange(n) * (n + 1))), (n, n * n))
    return scs_sdp(-G, diagonal, np.ones(n), np.ones((n, n)), False, tol)
