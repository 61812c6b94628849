"""Semidefinite programs, nearest correlation matrices and robust PCA."""

import numpy as np

import mgadmm_jax as mg

from .. import checker, datasets, generators
from ..harness import OURS, Rows, time_ours, time_peer
from ..peers import conic, statistical

norm = np.linalg.norm


def sdplib(quick: bool) -> Rows:
    """SDPLIB problems, against their published optima and statuses."""
    published = datasets.published("sdplib")
    for name in ["truss1", "infp1", "infd1"] if quick else sorted(published):
        sdp = datasets.sdplib(name)
        result, row = time_ours(name, sdp, time_limit=60)
        # SDPA's primal problem is the dual of ours.
        if published[name]["status"] == "dual_infeasible":
            expected = mg.Status.PRIMAL_INFEASIBLE
            error = checker.sdp_infeasibility_defect(sdp, result.certificate.multiplier)  # type: ignore[union-attr]
        elif published[name]["status"] == "primal_infeasible":
            expected = mg.Status.DUAL_INFEASIBLE
            error = checker.sdp_unboundedness_defect(sdp, result.certificate.direction)  # type: ignore[union-attr]
        else:
            expected, X = mg.Status.SOLVED, result.solution.X
            error = abs(checker.sdp_objective(sdp, X) / float(published[name]["objective"]) + 1)
            error = max(error, checker.sdp_violation(sdp, X))
        yield row | {"error": error, "verified": bool(result.status == expected and error <= 1e-4)}


def against_scs(quick: bool) -> Rows:
    """Lovasz theta with X >= 0, and a weighted quadratic SDP, against SCS."""
    n = 8 if quick else 100
    cases = {"theta": generators.lovasz_theta(n), "weighted": generators.weighted_quadratic_sdp(n)}
    for name, sdp in cases.items():
        data = sdp.C, sdp.A, sdp.b, sdp.Q and sdp.Q.entries, sdp.nonnegative
        reference = time_peer(name, "scs", conic.scs_sdp, *data, 1e-8, limit=300)[0]
        optimum = np.nan if reference is None else checker.sdp_objective(sdp, reference)
        result, ours = time_ours(name, sdp)
        peer = time_peer(name, "scs", conic.scs_sdp, *data, 1e-6, limit=120)
        for X, row in ((result.solution.X, ours), peer):
            error = np.inf
            if row["status"] == "SOLVED":
                error = abs(checker.sdp_objective(sdp, X) / optimum - 1)
                error = max(error, checker.sdp_violation(sdp, X))
            yield row | {"error": error, "verified": error <= 1e-5}


def correlation(quick: bool) -> Rows:
    """Nearest correlation matrices: a random one against SCS, and Higham's collection."""
    G = generators.invalid_correlation(7 if quick else 500)
    name = f"random {len(G)}"
    result, row = time_ours(name, mg.models.NearestCorrelation(G))
    X, peer = time_peer(name, "scs", conic.scs_correlation, G, 1e-6, limit=300)
    error = np.inf if X is None else abs(norm(result.solution.matrix - G) / norm(X - G) - 1)
    valid = checker.correlation_defect(result.solution.matrix) <= 1e-12
    yield row | {"error": error, "verified": bool(result.converged and valid and error <= 1e-5)}
    yield peer | {"verified": X is not None and checker.correlation_defect(X) <= 1e-4}

    cases = [(name, False) for name in datasets.CORRELATION_DISTANCES]
    cases += [("fing97", True), ("usgs13", True), ("bccd16", False)]
    for name, with_fixed in (case for case in cases if not quick or case[0] == "fing97"):
        model = datasets.correlation(name, with_fixed)
        result, row = time_ours(name + " fixed" * with_fixed, model, repeat="once")
        X = result.solution.matrix
        distance = float(norm(X - model.G))
        right = checker.correlation_defect(X) <= (1e-6 if with_fixed else 1e-15 * len(X) + 1e-12)
        if with_fixed:
            right &= np.array_equal(X[model.fixed], model.G[model.fixed])
        elif name in datasets.CORRELATION_DISTANCES:
            right &= abs(distance / datasets.CORRELATION_DISTANCES[name] - 1) <= 1e-5
        yield row | {"distance": f"{distance:.7g}", "verified": bool(result.converged and right)}


def robust_pca(quick: bool) -> Rows:
    """A planted low-rank matrix, and the escalator clip against pyrpca."""
    M, planted = generators.corrupted_low_rank(*((60, 2) if quick else (500, 25)))
    result, row = time_ours("planted", mg.models.RobustPCA(M))
    error = float(norm(result.solution.low_rank - planted) / norm(planted))
    yield row | {"error": error, "verified": bool(result.converged and error <= 1e-5)}

    model = mg.models.RobustPCA(
        datasets.escalator()[::347, ::3][:60, :60] if quick else datasets.escalator()
    )
    low_rank, peer = time_peer("escalator", "pyrpca", statistical.pyrpca, model.M, limit=600)
    goal = np.inf if low_rank is None else checker.robust_pca_objective(model, low_rank)
    yield peer | {"objective": f"{goal:.2f}", "verified": low_rank is not None}
    # pyrpca stops short of the optimum, so we take the loosest tolerance that does as well.
    for tol in (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5, 1e-6):
        result, row = time_ours("escalator", model, OURS, tol=tol)
        objective = checker.robust_pca_objective(model, result.solution.low_rank)
        if objective <= goal:
            break
    yield row | {"tol": tol, "objective": f"{objective:.2f}", "verified": objective <= goal}
