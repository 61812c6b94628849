"""Robust principal component analysis."""

import jax.numpy as jnp

from ..base.arrays import namespace
from ..base.pytrees import Data, pytree, ratio
from ..base.reader import Reader
from ..problem.form import Form, State, slack
from ..problem.model import Coordinates, Model
from ..prox.norms import L1
from ..prox.spectral import NuclearNorm


@pytree
class RobustPCASolution:
    """`low_rank` + `sparse` = M where it is observed, and the multiplier `dual` of that equation.

    All have the shape of M. `low_rank` fills in the missing entries, where `sparse` is zero.
    """

    low_rank: Data = None
    sparse: Data = None
    dual: Data = None


@pytree
class RobustPCA(Model):
    """minimise |L|_* + lam |S|_1 subject to L + S = M on the observed entries.

    Args:
        M: (m, n). It may hold NaN where it is not observed.
        lam: a weight, by default 1 / sqrt(max(m, n)).
        observed: (m, n), a boolean mask. By default every entry is.

    >>> import mgadmm_jax as mg
    >>> M = [[1.0] * 6] * 5 + [[1.0] * 5 + [9.0]]
    >>> round(float(mg.solve(RobustPCA(M)).solution.sparse[5, 5]), 3)
    8.0
    """

    M: Data
    lam: Data = None
    observed: Data = None

    def checked(self, reader: Reader) -> "RobustPCA":
        M, observed = reader.array("M", self.M, finite=False), self.observed
        if M.ndim != 2 or M.size == 0:
            raise ValueError(f"M must be a matrix with entries, but has shape {M.shape}")
        if observed is not None:
            observed = reader.mask("observed", observed, M.shape)
            M = namespace(M, observed).where(observed, M, 0)
        reader.require(
            namespace(M).isfinite(M),
            "M holds NaN or inf at index {index}; mark missing entries with `observed`",
        )
        lam = max(M.shape) ** -0.5 if self.lam is None else self.lam
        return RobustPCA(M, reader.weight("lam", lam), observed)

    def form(self) -> Form:
        weights = self.lam if self.observed is None else self.lam * self.observed
        sparse, low_rank = slack(L1(weights), self.M), slack(NuclearNorm(1.0), self.M)
        # The multiplier's entries are about lam in size, and those of L and S about those of M.
        sigma = ratio(max(self.M.shape) ** -0.5, jnp.mean(abs(self.M)), 1)
        return Form(sparse, low_rank, self.M, sigma, sigma_grows=True, always_solvable=True)

    def start(self, form: Form, solution: RobustPCASolution) -> Coordinates:
        sparse = solution.sparse
        if self.observed is not None:
            sparse = jnp.where(self.observed, sparse, -solution.low_rank)
        return (sparse,), (solution.low_rank,), -solution.dual

    def solution(self, form: Form, state: State) -> RobustPCASolution:
        sparse = state.x.blocks[0]
        if self.observed is not None:
            sparse = jnp.where(self.observed, sparse, 0)
        return RobustPCASolution(state.y.blocks[0], sparse, -state.z)
