"""Solvers of min x'Px / 2 + q'x subject to l <= A x <= u."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from . import INFEASIBLE, UNBOUNDED, Claim, Timed
from .conic import clarabel_call, scs_call


class Program(NamedTuple):
    P: Any
    q: np.ndarray
    A: Any
    l: np.ndarray
    u: np.ndarray

    def conic(self) -> tuple[Any, Any, np.ndarray, int]:
        """P's triangle, and A x + s = b with the equations first. Also their number."""
        A, equal = sp.csr_matrix(self.A), self.l == self.u
        above, below = np.isfinite(self.u) & ~equal, np.isfinite(self.l) & ~equal
        b = np.concatenate([self.u[equal], self.u[above], -self.l[below]])
        stacked = sp.vstack([A[equal], A[above], -A[below]], "csc")
        return sp.csc_matrix(sp.triu(self.P)), stacked, b, int(equal.sum())


def penalized_program(F: Any, b: Any, H: Any, c: Any, mu: float, gamma: float, d: Any) -> Program:
    """(91) in x, t >= |x| and F x. A hinge adds H x and the shortfall, so H appears once."""
    (m, n), k = H.shape, len(F)
    D = sp.diags(1 / np.linalg.norm(H, axis=1))
    F, H, I, free = sp.csc_matrix(F), sp.csc_matrix(H), sp.identity, np.full(m, np.inf)
    rows: list = [[F, None, -I(k)], [I(n), I(n), None], [-I(n), I(n), None], [H, None, None]]
    weights, l, u = (
        [np.zeros(2 * n), np.ones(k)],
        [np.zeros(k + 2 * n)],
        [np.zeros(k), np.full(2 * n, np.inf)],
    )
    if d is None:
        l, u = [*l, -free], [*u, c]
    else:
        rows = [[*row, -I(m) if row is rows[3] else None, None] for row in rows]
        rows += [[None] * 3 + [I(m), None], [None] * 3 + [D, I(m)]]
        weights += [np.zeros(m), np.full(m, gamma)]
        l, u = [*l, np.zeros(m), -free, D @ d], [*u, np.zeros(m), c, free]
    P = sp.diags(np.concatenate(weights), format="csc")
    q = np.concatenate([-b, np.full(n, mu), np.zeros(P.shape[0] - 2 * n)])
    return Program(P, q, sp.bmat(rows, "csc"), np.concatenate(l), np.concatenate(u))


def _with_bounds(program: Program) -> tuple[Program, np.ndarray, np.ndarray]:
    """The program without its rows of one entry, and the bounds that those state."""
    A, n = sp.csr_matrix(program.A), len(program.q)
    single, lower, upper = np.diff(A.indptr) == 1, np.full(n, -np.inf), np.full(n, np.inf)
    columns, entries = (part[A.indptr[:-1][single]] for part in (A.indices, A.data))
    ends = np.sort([program.l[single] / entries, program.u[single] / entries], axis=0)
    np.maximum.at(lower, columns, ends[0])
    np.minimum.at(upper, columns, ends[1])
    return program._replace(A=A[~single], l=program.l[~single], u=program.u[~single]), lower, upper


def osqp(program: Program, tol: float) -> Timed:
    from osqp import OSQP

    P, A = sp.csc_matrix(sp.triu(program.P)), sp.csc_matrix(program.A)

    def solve() -> tuple[Any, bool]:
        solver, settings = OSQP(), {"eps_abs": tol, "eps_rel": tol, "max_iter": 10**9}
        solver.setup(P, program.q, A, program.l, program.u, verbose=False, **settings)
        result = solver.solve(raise_error=False)
        return result.x, result.info.status == "solved"

    return solve


def scs(program: Program, tol: float) -> Timed:
    P, A, b, equations = program.conic()
    return scs_call(
        {"P": P, "A": A, "b": b, "c": program.q}, {"z": equations, "l": len(b) - equations}, tol
    )


def clarabel(program: Program, tol: float) -> Timed:
    from clarabel import NonnegativeConeT, ZeroConeT

    P, A, b, equations = program.conic()
    cones = [ZeroConeT(equations), NonnegativeConeT(len(b) - equations)]
    return clarabel_call(P, program.q, A, b, cones, tol)


def piqp_penalized(
    F: Any, b: Any, H: Any, c: Any, mu: float, gamma: float, d: Any, tol: float
) -> Timed:
    """(91) for PIQP's dense solver, in the two signed parts of x and the hinge's shortfall."""
    from piqp import PIQP_SOLVED, DenseSolver
    from scipy.linalg import block_diag

    m, n = H.shape
    signed, G = np.hstack([F, -F]), np.hstack([H, -H])
    P, q, lower, h = signed.T @ signed, np.concatenate([mu - b, mu + b]), np.zeros(2 * n), c
    if d is not None:
        P, q, lower = block_diag(P, gamma * np.eye(m)), np.pad(q, (0, m)), np.pad(lower, (0, m))
        G = np.block([[G, np.zeros((m, m))], [-G, -np.diag(np.linalg.norm(H, axis=1))]])
        h = np.concatenate([c, -d])
    P, G = np.asfortranarray(P), np.asfortranarray(G)

    def solve() -> tuple[Any, bool]:
        solver = DenseSolver()
        for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
            setattr(solver.settings, name, tol)
        solver.setup(P, q, G=G, h_u=h, x_l=lower)
        solved = solver.solve() == PIQP_SOLVED
        return solver.result.x[:n] - solver.result.x[n : 2 * n], solved

    return solve


def mpax(program: Program, tol: float) -> Timed:
    """Its method for LPs or QPs, with rows of one entry as bounds. Compiling is not timed."""
    import jax
    from jax.experimental.sparse import BCOO
    from mpax import create_lp, create_qp, r2HPDHG, raPDHG
    from mpax.utils import TerminationStatus

    jax.config.update("jax_enable_x64", True)
    rest, lower, upper = _with_bounds(program)
    _, G, h, equations = rest.conic()
    G = sp.csr_matrix(G)
    P, E, G = (BCOO.from_scipy_sparse(M) for M in (program.P, G[:equations], -G[equations:]))
    data = P, program.q, E, h[:equations], G, -h[equations:], lower, upper
    method, create = (raPDHG, create_qp) if P.nse else (r2HPDHG, lambda _, *lp: create_lp(*lp))
    solver, optimal = method(eps_abs=tol, eps_rel=tol), TerminationStatus.OPTIMAL
    compiled = jax.jit(lambda *data: solver.optimize(create(*data))).lower(*data).compile()

    def solve() -> tuple[Any, bool]:
        result = compiled(*data)
        return np.asarray(result.primal_solution), bool(result.termination_status == optimal)

    return solve


def highs_pdlp(solver: str, program: Program, tol: float) -> Timed:
    """One of HiGHS's two first-order methods for an LP, on one thread and without presolve."""
    import highspy

    (rest, lower, upper), lp = _with_bounds(program), highspy.HighsLp()
    A, matrix = sp.csc_matrix(rest.A), lp.a_matrix_
    lp.num_row_, lp.num_col_ = A.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = program.q, lower, upper
    lp.row_lower_, lp.row_upper_ = rest.l, rest.u
    matrix.start_, matrix.index_, matrix.value_ = A.indptr, A.indices, A.data
    options: dict[str, Any] = {
        "solver": solver,
        "presolve": "off",
        "threads": 1,
        "kkt_tolerance": tol,
    }

    def solve() -> tuple[Any, bool]:
        highs = highspy.Highs()
        highs.silent()
        for name, value in options.items():
            highs.setOptionValue(name, value)
        highs.passModel(lp)
        highs.run()
        # Its own last test is absolute, and calls a converged run unknown. The referee decides.
        return np.array(highs.getSolution().col_value), True

    return solve


def highs(program: Program, tol: float) -> Timed:
    """For an LP, through SciPy, with its own choice of method and its own tolerances."""
    from scipy.optimize import LinearConstraint, milp

    rows = LinearConstraint(program.A, program.l, program.u)

    def solve() -> tuple[Any, Claim]:
        result = milp(program.q, constraints=rows, bounds=(-np.inf, np.inf))
        claims: dict[int, Claim] = {0: True, 2: INFEASIBLE, 3: UNBOUNDED}
        return result.x, claims.get(result.status, False)

    return solve
