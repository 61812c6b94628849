"""Solvers of many small programs min x'Px / 2 + q'x with b - A x in a product of cones.

With a gradient, the answer is that of the sum of all |x|^2 with respect to q.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from . import Timed


class Batch(NamedTuple):
    """q and b have the members along their first axis. P and A have them too, unless shared."""

    P: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    cones: tuple[int, ...] = ()  # second-order ones; without any, A x <= b

    def members(self) -> Iterator[tuple[np.ndarray, ...]]:
        P, A = (M if M.ndim == 3 else itertools.repeat(M) for M in (self.P, self.A))
        return zip(P, self.q, A, self.b, strict=False)


def daqp_loop(batch: Batch, tol: float) -> Timed:
    import daqp

    def solve() -> tuple[Any, bool]:
        results = [daqp.solve(*member, primal_tol=tol) for member in batch.members()]
        return np.array([result[0] for result in results]), all(r[2] == 1 for r in results)

    return solve


def clarabel_loop(batch: Batch, tol: float) -> Timed:
    from clarabel import DefaultSettings, DefaultSolver, SecondOrderConeT

    settings, cones = DefaultSettings(), [SecondOrderConeT(size) for size in batch.cones]
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    P, A = sp.csc_matrix(np.triu(batch.P)), sp.csc_matrix(batch.A)

    def solve() -> tuple[Any, bool]:
        pairs = zip(batch.q, batch.b, strict=True)
        results = [DefaultSolver(P, q, A, b, cones, settings).solve() for q, b in pairs]
        return np.array([r.x for r in results]), all("Solved" in str(r.status) for r in results)

    return solve


def moreau(batch: Batch, tol: float, gradient: bool) -> Timed:
    """It chooses its own algorithm: an active-set method for these QPs."""
    from moreau import CompiledSolver, Cones, IPMSettings, Settings

    (count, n), m = batch.q.shape, batch.b.shape[1]
    patterns = [
        sp.csr_array((M != 0).reshape(-1, *M.shape[-2:]).any(axis=0)) for M in (batch.P, batch.A)
    ]
    values = [M[..., *S.nonzero()] for M, S in zip((batch.P, batch.A), patterns, strict=True)]
    indices = [part for S in patterns for part in (S.indptr, S.indices)]
    cones = Cones(so_cone_dims=list(batch.cones)) if batch.cones else Cones(num_nonneg_cones=m)
    accuracy = IPMSettings(tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
    settings = Settings(device="cpu", batch_size=count, enable_grad=gradient)
    if batch.cones:
        settings.ipm_settings = accuracy

    def solve() -> tuple[Any, bool]:
        solver = CompiledSolver(n, m, *indices, cones=cones, settings=settings)
        solver.setup(*map(np.ascontiguousarray, values))
        x = solver.solve(batch.q, batch.b).x
        solved = all("Solved" in status.name for status in solver.info.status)
        return solver.backward(2 * x)["dq"] if gradient else x, solved

    return solve
