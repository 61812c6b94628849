"""Robust principal component analysis."""

from typing import Any

import jax
import jax.numpy as jnp

from ..admm.scaling import geometric_mean
from ..base.arrays import namespace, with_gaps
from ..base.pytrees import Array, Data, epsilon, norm, pytree, ratio
from ..base.reader import Reader
from ..problem.form import Form, slack
from ..problem.model import Coordinates, Model
from ..problem.state import State
from ..prox.noisy import L1ToBall
from ..prox.sets import L2Ball
from ..prox.shifted import L1About
from ..prox.spectral import NuclearNorm

# An entry that is this many times the typical one has no say in the first sigma.
GROSS = 1e3


@pytree
class RobustPCASolution:
    """`low_rank` + `sparse` = M where it is observed, and the multiplier `dual` of that equation.

    All have the shape of M. `low_rank` fills in the missing entries, where `sparse` is zero. With
    `noise`, what the two parts leave of M is a multiple of `dual`.
    """

    low_rank: Data = None
    sparse: Data = None
    dual: Data = None


@pytree
class RobustPCA(Model):
    """minimise |L|_* + lam |S|_1 subject to L + S = M on the observed entries.

    Args:
        M: (m, n). It may hold NaN where it is not observed. Masked entries, None and NA are not.
        lam: a weight, by default 1 / sqrt(max(m, n)).
        observed: (m, n), a boolean mask. By default every entry is.
        noise: a bound on the Frobenius norm of L + S - M, in place of the equation. For independent
            errors of size s in N observed entries, take about s sqrt(N).

    >>> import mgadmm_jax as mg
    >>> M = [[1.0] * 6] * 5 + [[1.0] * 5 + [9.0]]
    >>> round(float(mg.solve(RobustPCA(M)).solution.sparse[5, 5]), 3)
    8.0
    """

    M: Data
    lam: Data = None
    observed: Data = None
    noise: Data = None

    def checked(self, reader: Reader) -> "RobustPCA":
        M, gaps = with_gaps("M", self.M)
        M, observed = reader.array("M", M, finite=False), self.observed
        if M.ndim != 2 or M.size == 0:
            raise ValueError(f"M must be a matrix with entries, but has shape {M.shape}")
        if observed is not None:
            observed = reader.mask("observed", observed, M.shape)
        if gaps is not None:
            observed = ~gaps if observed is None else observed & ~gaps
        if observed is not None:
            M = namespace(M, observed).where(observed, M, 0)
        reader.require(
            namespace(M).isfinite(M),
            "M holds NaN or inf at index {index}; mark missing entries with `observed`",
        )
        lam = max(M.shape) ** -0.5 if self.lam is None else self.lam
        noise = None if self.noise is None else reader.weight("noise", self.noise)
        return RobustPCA(M, reader.weight("lam", lam), observed, noise)

    def form(self) -> Form:
        """x is M less the sparse part and the noise, and equals y. So no huge entry sets a norm."""
        c, sizes = jnp.zeros_like(self.M), abs(jax.lax.stop_gradient(self.M))
        rest, low_rank = slack(self._errors(), c, -1), slack(NuclearNorm(1.0), c)
        # The multiplier's entries are about lam in size, and those of L about those of M.
        size = jnp.mean(jnp.minimum(sizes, GROSS * geometric_mean(sizes)))
        sigma = ratio(max(self.M.shape) ** -0.5, size, 1)
        return Form(rest, low_rank, c, sigma, sigma_grows=True, always_solvable=True)

    def start(self, form: Form, solution: RobustPCASolution) -> Coordinates:
        low_rank, rest = solution.low_rank, self.M - solution.sparse
        if self.noise is not None:
            rest -= self._noise_in(solution)
        unknown = abs(rest - low_rank) <= 4 * epsilon(rest) * abs(solution.sparse)
        if self.observed is not None:
            unknown |= ~self.observed
        return (jnp.where(unknown, low_rank, rest),), (low_rank,), -solution.dual

    def misfit(self, form: Form, start: Coordinates) -> Data:
        share = jnp.mean(abs(start[1][0])) * form.sigma * max(self.M.shape) ** 0.5
        return jnp.maximum(share, ratio(1, share))

    def solution(self, form: Form, state: State) -> RobustPCASolution:
        (rest,) = state.x.blocks
        sparse = self._seen(self.M - rest) if self.noise is None else self._errors().beyond(rest)
        return RobustPCASolution(state.y.blocks[0], sparse, -state.z)

    def _errors(self) -> Any:
        if self.noise is not None:
            return L1ToBall(self.lam, self.M, self.noise, self.observed)
        return L1About(self._seen(self.lam), self.M)

    def _seen(self, entries: Data) -> Array:
        return entries if self.observed is None else jnp.where(self.observed, entries, 0)

    def _noise_in(self, solution: RobustPCASolution) -> Array:
        """The noise, which lies along the multiplier unless that is zero or not given."""
        left = self._seen(self.M - solution.sparse - solution.low_rank)
        length = norm(solution.dual)
        along = solution.dual * ratio(self.noise, length)
        return jnp.where(length > 0, along, L2Ball(self.noise).project(left))
