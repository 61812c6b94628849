"""SCS and Clarabel on cone programs. In a semidefinite one, SCS's variable is the packed matrix."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from . import INFEASIBLE, UNBOUNDED, Claim, Timed


def scs_call(data: dict[str, Any], cones: dict[str, Any], tol: float) -> Timed:
    from scs import SCS

    claims: dict[str, Claim] = {"solved": True, "infeasible": INFEASIBLE, "unbounded": UNBOUNDED}

    def solve() -> tuple[Any, Claim]:
        result = SCS(data, cones, eps_abs=tol, eps_rel=tol, max_iters=10**9, verbose=False).solve()
        return result["x"], claims.get(result["info"]["status"], False)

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

    def solve() -> tuple[Any, Claim]:
        x, solved = call()
        return (unpack @ x).reshape(n, n), solved

    return solve


def scs_correlation(G: np.ndarray, tol: float) -> Timed:
    n = len(G)
    diagonal = sp.csr_matrix((np.ones(n), (np.arange(n), np.arange(n) * (n + 1))), (n, n * n))
    return scs_sdp(-G, diagonal, np.ones(n), np.ones((n, n)), False, tol)


def scs(q: np.ndarray, A: Any, b: np.ndarray, cones: dict[str, tuple], tol: float) -> Timed:
    """A linear cone program, with the cones as `Conic` keeps them."""
    sizes = {key: list(own) if key in "qp" else sum(own) for key, own in cones.items()}
    return scs_call({"A": sp.csc_matrix(A), "b": b, "c": q}, sizes, tol)


def clarabel(q: np.ndarray, A: Any, b: np.ndarray, cones: dict[str, tuple], tol: float) -> Timed:
    import clarabel as peer

    listed = [
        *map(peer.ZeroConeT, cones.get("z", ())),
        *map(peer.NonnegativeConeT, cones.get("l", ())),
        *map(peer.SecondOrderConeT, cones.get("q", ())),
        *[peer.ExponentialConeT()] * sum(cones.get("ep", ())),
        *map(peer.PowerConeT, cones.get("p", ())),
    ]
    return clarabel_call(sp.csc_matrix((len(q), len(q))), q, sp.csc_matrix(A), b, listed, tol)


def clarabel_call(P: Any, q: np.ndarray, A: Any, b: np.ndarray, cones: list, tol: float) -> Timed:
    from clarabel import DefaultSettings, DefaultSolver

    settings = DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    claims: dict[str, Claim] = {
        "Solved": True,
        "PrimalInfeasible": INFEASIBLE,
        "DualInfeasible": UNBOUNDED,
    }

    def solve() -> tuple[Any, Claim]:
        result = DefaultSolver(P, q, A, b, cones, settings).solve()
        return np.array(result.x), claims.get(str(result.status), False)

    return solve
