"""The experiments of the paper's section 5."""

from typing import Any

import numpy as np

import mgadmm_jax as mg

from .. import checker, generators
from ..harness import OURS, Row, Rows, by_case, geometric_mean, time_ours

# (m, n): the published iterations of sPADMM and MGADMM in Table 1, and then in Table 2.
TABLES_1_AND_2 = {
    (500, 200): (5966, 5032, 7934, 6791),
    (500, 500): (794, 747, 480, 450),
    (500, 1000): (628, 579, 458, 445),
    (1000, 500): (1354, 1179, 1715, 1423),
    (1000, 1000): (758, 696, 430, 409),
    (1000, 2000): (630, 608, 478, 451),
    (2000, 1000): (3088, 2573, 1354, 1228),
    (2000, 2000): (778, 720, 341, 325),
    (2000, 4000): (587, 575, 406, 403),
    (4000, 2000): (1816, 1553, 1214, 995),
    (4000, 4000): (708, 683, 312, 306),
    (8000, 4000): (1334, 1103, 1028, 841),
    (8000, 8000): (793, 779, 315, 314),
}
# (norm, p): the published iterations of sGS-ADMM and MGADMM.
TABLE_3 = {
    (1, 200): (28, 27),
    (1, 500): (31, 30),
    (1, 1000): (32, 31),
    (2, 200): (33, 32),
    (2, 500): (38, 35),
    (2, 1000): (57, 52),
    (np.inf, 200): (82, 72),
    (np.inf, 500): (264, 240),
    (np.inf, 1000): (841, 616),
}
PLAIN = f"{OURS} plain"


def _penalized_row(case: str, model: Any, solver: str, method: Any) -> Row:
    result, row = time_ours(case, model, solver, repeat=False, method=method, tol=1e-5)
    residual = checker.penalized_qp_residual(model, result.solution.x, result.solution.z)
    return row | {"Res": residual, "verified": bool(result.converged and residual <= 1.01e-5)}


def tables_1_and_2(quick: bool) -> Rows:
    """Tables 1 and 2: the iterations on (91) of the baseline, of (17) and of our default."""
    for (m, n), counts in {(10, 20): (None,) * 4}.items() if quick else TABLES_1_AND_2.items():
        for hinge in (True,) if quick else (False, True):
            model, case = generators.penalized_qp(m, n, hinge), f"{m}x{n}" + " hinge" * hinge
            sigma = 0.4 * (m / n) ** 1.5
            methods = {
                f"{OURS} sPADMM": (mg.SPADMM.plain(sigma=sigma), counts[2 * hinge]),
                PLAIN: (mg.MGADMM.plain(sigma=sigma), counts[2 * hinge + 1]),
                OURS: (None, None),
            }
            for solver, (method, count) in methods.items():
                yield _penalized_row(case, model, solver, method) | {"paper": count}


def savings(rows: list[Row]) -> dict[str, Any]:
    shares = {
        case: own[OURS]["iterations"] / own[PLAIN]["iterations"]
        for case, own in by_case(rows).items()
    }
    small = [
        share for case, share in shares.items() if max(map(int, case.split()[0].split("x"))) <= 2000
    ]
    return {
        "default over plain iterations up to 2000x2000, geometric mean": geometric_mean(small),
        "default over plain iterations up to 2000x2000, worst": max(small),
        "default over plain iterations, geometric mean": geometric_mean(shares.values()),
    }


def table_3(quick: bool) -> Rows:
    """Table 3: the iterations on (92) to reach (94)."""
    for (order, p), counts in {(np.inf, 12): (None, None)}.items() if quick else TABLE_3.items():
        model, case = generators.inverse_covariance(p, order), f"norm {order}, p = {p}"
        # The paper adjusts sigma from 1, and tunes nothing else.
        untuned: dict[str, Any] = {"sigma": 1.0, "scale": False, "polish": False, "detect": False}
        untuned["x_step"] = "linearized"
        methods = {
            f"{OURS} sGS-ADMM": (mg.SPADMM(**untuned), counts[0]),
            f"{OURS} rho 1.99": (mg.MGADMM(1.99, accelerate=False, **untuned), counts[1]),
            OURS: (None, None),
        }
        for solver, (method, count) in methods.items():
            result, row = time_ours(case, model, solver, repeat=False, method=method, tol=1e-3)
            X, Z = result.solution.precision, result.solution.covariance
            objectives = checker.inverse_covariance_objective(model, X), p + np.linalg.slogdet(Z)[1]
            gap = abs(np.subtract(*objectives)) / (1 + np.abs(objectives).sum())
            error = float(max(gap, np.linalg.norm(model.H @ X.ravel())))
            row |= {"paper": count, "equations": len(model.b), "Res": error}
            yield row | {"verified": bool(result.converged and error <= 1.01e-3)}


def rho_sweep(quick: bool) -> Rows:
    """The iterations of plain (17) on (91) against rho."""
    for m, n in [(10, 20)] if quick else [(500, 200), (500, 500), (1000, 500)]:
        model = generators.penalized_qp(m, n, hinge=True)
        for rho in (0.6, 0.8, 1.0, 1.2, 1.4, 1.6, 1.8, 1.9, 1.99):
            yield _penalized_row(f"rho = {rho}", model, f"{OURS} {m}x{n}", mg.MGADMM.plain(rho))
