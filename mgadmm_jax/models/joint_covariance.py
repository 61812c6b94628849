"""The joint graphical lasso: the dual (93) on a stack of matrices."""

import numpy as np

from ..base.arrays import as_array, namespace
from ..base.pytrees import Array, Data, diagonal_of, pytree, static
from ..base.reader import Reader
from ..problem.model import Model
from ..problem.state import State
from ..prox.eigen import symmetric_part
from ..prox.joint import JointNorm
from .log_det import LogDetDual
from .unit_variances import is_definite

PENALTIES = ("group", "fused")


@pytree
class JointInverseCovariance(Model):
    """minimise sum_k <S_k, T_k> - log det T_k + alpha |T_k|_1, plus a penalty across k.

    All penalties are on the entries off the diagonal, in both triangles.

    Args:
        S: (K, p, p), a symmetric covariance matrix for each class or time.
        alpha, beta: scalar weights.
        penalty: "group" is beta times the 2-norm of each entry across k, so the classes share
            edges. "fused" is beta sum_k |T_k+1 - T_k|_1, so neighbours in k share values.

    The solution is an `InverseCovarianceSolution`, whose `precision` (K, p, p) has exact zeros and
    exact ties. A certificate's `direction` is a stack of PSD matrices along which the objective
    falls without end.

    >>> import mgadmm_jax as mg
    >>> S = [[[1.0, 0.5], [0.5, 1.0]], [[1.0, 0.7], [0.7, 1.0]]]
    >>> result = mg.solve(JointInverseCovariance(S, 0.1, 0.2, penalty="fused"))
    >>> bool(result.solution.precision[0, 0, 1] == result.solution.precision[1, 0, 1] < 0)
    True
    """

    S: Data
    alpha: Data
    beta: Data
    penalty: str = static(default="group")

    def checked(self, reader: Reader) -> LogDetDual:
        if self.penalty not in PENALTIES:
            raise ValueError(f"penalty must be one of {PENALTIES}, not {self.penalty!r}")
        S, fused = _read_stack(reader, self.S), self.penalty == "fused"
        alpha, beta = reader.weight("alpha", self.alpha), reader.weight("beta", self.beta)
        reader.require(
            diagonal_of(S) > 0,
            "no solution exists: the class and variable ({index}) of S have no positive variance, "
            "as a constant column gives; drop that variable",
        )
        for k, matrix in enumerate(S):
            reader.require(
                is_definite(matrix, unless=(alpha > 0) | (beta > 0)),
                f"no solution exists: S[{k}] is singular or indefinite, and has no penalty",
            )
        if fused:
            reader.require(
                is_definite(S.sum(axis=0), unless=alpha > 0),
                "no solution exists: the sum of S is singular or indefinite, and alpha is zero",
            )
        off = ~np.eye(S.shape[-1], dtype=bool)
        penalty = JointNorm(alpha * off, beta * off, fused)
        return _JointDual(S, penalty, None, None, None, majorized=False, scaled=True)


def _read_stack(reader: Reader, value: Data) -> Data:
    if isinstance(value, list | tuple):  # Each may be a frame, a sparse or a masked matrix.
        value = [as_array(f"S[{k}]", matrix) for k, matrix in enumerate(value)]
        if len(shapes := {matrix.shape for matrix in value}) > 1:
            raise ValueError(f"the matrices of S must have one shape, but have {sorted(shapes)}")
        value = namespace(*value).stack(value) if value else value
    S = reader.array("S", value)
    if S.ndim != 3 or S.shape[1] != S.shape[2] or S.size == 0:
        raise ValueError(f"S must have shape (K, p, p), but has shape {S.shape}")
    return namespace(S).stack([reader.symmetrised(f"S[{k}]", own) for k, own in enumerate(S)])


@pytree
class _JointDual(LogDetDual):
    def _sparse(self, state: State) -> Array:
        """The subgradient has its ties only up to rounding. A prox step leaves it, but for that."""
        T, factor = super()._sparse(state), self._factor()
        if not self.penalty.fused:
            return T
        return symmetric_part(self.penalty.kernel(T - factor * state.x.blocks[0], factor**2))
