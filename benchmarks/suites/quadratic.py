"""Control problems and a convex fit, against Clarabel."""

import numpy as np

from .. import checker, datasets, generators
from ..harness import Rows, time_ours, time_peer
from ..peers import quadratic as peers

SECONDS = 10
TOLERANCE = 1e-6


def control(quick: bool) -> Rows:
    """Control QPs from robotics at 1e-9, against Clarabel's objective."""
    for name in ["LIPMWALK4", "LIPMWALK10"] if quick else datasets.names("mpc", ".npz"):
        qp = datasets.control_qp(name)
        program = peers.Program(qp.P, qp.q, qp.A, qp.l, qp.u)
        x, peer = time_peer(name, "clarabel", peers.clarabel, program, 1e-9, limit=SECONDS)
        result, row = time_ours(name, qp, repeat="once", tol=1e-9)
        yield peer | {"verified": peer["status"] == "SOLVED"}
        objectives = (checker.qp_objective(qp, own) for own in (result.solution.x, x))
        error = float("inf") if x is None else checker.relative_error(*objectives)
        feasible = checker.qp_violation(qp, result.solution.x) <= 1e-8
        yield row | {
            "error": error,
            "verified": bool(result.converged and feasible and error <= 1e-6),
        }


def convex_fit(quick: bool) -> Rows:
    """A convex fit to 3,000 noisy points, against Clarabel."""
    for name, power in {"parabola": 2.0, "concave": 0.5}.items():
        curve = np.linspace(0, 1, 40 if quick else 3000) ** power
        qp = generators.convex_fit(curve + 0.1 * np.random.default_rng(0).normal(size=len(curve)))
        program = peers.Program(qp.P, qp.q, qp.A, qp.l, qp.u)
        optimum = checker.convex_fit_optimum(qp)
        result, ours = time_ours(name, qp)
        peer = time_peer(name, "clarabel", peers.clarabel, program, TOLERANCE, limit=SECONDS)
        for x, row in ((result.solution.x, ours), peer):
            error = float("inf")
            if row["status"] == "SOLVED":
                error = checker.relative_error(checker.qp_objective(qp, x), optimum)
                error = max(error, checker.qp_violation(qp, x))
            yield row | {"error": error, "verified": error <= 1e-4}
