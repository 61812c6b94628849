"""Sparse inverse covariance estimation, the paper's problem (92), as users state it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ..base.arrays import as_array, namespace
from ..base.pytrees import Data, pytree, static
from ..base.reader import Reader
from ..operators.equations import read_equations
from ..problem.model import Model
from ..prox.groups import IndexedGroupNorm, freeze_groups, read_groups, read_order
from ..prox.norms import L1
from ..prox.term import ProxTerm
from ..working_sets.precision import sparse_precision
from .components import Components
from .log_det import InverseCovarianceSolution, LogDetDual, diagonal_weights, weights_of
from .unit_variances import is_definite

Z_STEPS = ("exact", "majorized")


@pytree
class InverseCovariance(Model):
    """minimise <S, X> - log det X + sum_l alpha_l |X_l|, with H X = b and X = 0 on `zeros`.

    Args:
        S: (p, p), a symmetric covariance matrix. It may be singular or indefinite.
        alpha: without groups, a scalar weighs each entry off the diagonal, as in scikit-learn,
            and a symmetric (p, p) matrix weighs every entry. With groups, a scalar or r weights.
        groups: (p, p), symmetric labels 0..r-1, or -1 for no penalty. X_l holds the entries of
            both triangles with label l. Labels are static: new ones are not traced.
        norm: 1, 2 or inf, the norm of each group.
        zeros: (p, p), a symmetric boolean mask.
        H, b: equations <H_i, X> = b_i, with H given as `SDP`'s A is, and b of shape (m,).
        z_step: "exact" is the prox of -log det. "majorized" is the paper's step, with the
            eigen-projection Phi and backtracking on (8).

    The solution is an `InverseCovarianceSolution`. The residuals and the gap are the paper's (94).
    A certificate's `direction` is a PSD matrix along which the objective falls without end. Its
    `multiplier` is a pair (u, V), where V is zero off `zeros`, b'u = 1, and -sum_i u_i H_i - V is
    PSD.

    >>> import mgadmm_jax as mg
    >>> result = mg.solve(InverseCovariance([[2.0, 0.1], [0.1, 4.0]], alpha=0.2))
    >>> result.solution.precision.round(4).tolist()
    [[0.5, 0.0], [0.0, 0.25]]
    """

    S: Data
    alpha: Data
    groups: Any = static(default=None)
    norm: Any = static(default=1)
    zeros: Data = dataclasses.field(default=None)
    H: Data = dataclasses.field(default=None)
    b: Data = dataclasses.field(default=None)
    z_step: str = static(default="exact")

    def __post_init__(self) -> None:
        freeze_groups(self)

    def checked(self, reader: Reader) -> LogDetDual:
        if self.z_step not in Z_STEPS:
            raise ValueError(f"z_step must be one of {Z_STEPS}, not {self.z_step!r}")
        if (self.H is None) != (self.b is None):
            raise ValueError("H and b must be given together")
        S = reader.symmetric("S", self.S)
        penalty, zeros, H, b = self._penalty(reader, S), self.zeros, None, None
        if zeros is not None:
            zeros = reader.mask("zeros", zeros, S.shape, symmetric=True)
            reader.require(
                ~zeros.diagonal(), "zeros holds diagonal entry {index}, which must be > 0"
            )
        if self.H is not None:
            b = reader.vector("b", self.b, may_be_empty=True)
            H = read_equations(reader, {"H": self.H}, [len(S)], len(b), S.shape)
        else:
            _require_solution(reader, S, penalty, zeros)
        return _Splitting(S, penalty, zeros, H, b, self.z_step == "majorized", scaled=True)

    def _penalty(self, reader: Reader, S: Data) -> ProxTerm:
        order = read_order("norm", self.norm)
        if self.groups is not None:
            labels, weights = read_groups(
                reader, ("groups", "alpha"), self.groups, self.alpha, S.shape
            )
            reader.require(labels == labels.T, "groups is not symmetric at entry ({index})")
            return IndexedGroupNorm(labels, weights, order)
        if as_array("alpha", self.alpha).ndim:
            return L1(
                reader.weight("alpha", reader.symmetric("alpha", self.alpha, len(S)), S.shape)
            )
        return L1(reader.weight("alpha", self.alpha) * ~namespace(S).eye(len(S), dtype=bool))


@pytree
class _Splitting(LogDetDual):
    """The dual problem, which falls into parts where its graph does."""

    def independent_parts(self) -> Components | None:
        return Components.of(self)

    def start_on_working_sets(self, given: Any, tol: float, in_time: Callable[[], bool]) -> Any:
        if self.H is not None or self.majorized or not isinstance(self.penalty, L1):
            return None
        weights, start = self.penalty.weight, None
        if isinstance(given, InverseCovarianceSolution):
            start = given.precision, given.covariance
            start = start if all(np.shape(part) == self.S.shape for part in start) else None
        weights = weights if self.zeros is None else np.where(self.zeros, np.inf, weights)
        found = sparse_precision(self.S, weights, start, tol, in_time)
        return found and InverseCovarianceSolution(*(part.astype(self.S.dtype) for part in found))


def _require_solution(reader: Reader, S: Data, penalty: Any, zeros: Data) -> None:
    """Refuse the cases that have no solution and no ray to prove it."""
    variances = S.diagonal()
    reader.require(
        variances + diagonal_weights(penalty) > 0,
        "no solution exists: variable {index} of S has no positive variance, as a constant column "
        "gives, and its diagonal entry has no penalty; drop it, or give alpha a diagonal",
    )
    weights = weights_of(penalty)
    held = weights.any() if zeros is None else weights.any() | zeros.any()
    reader.require(
        is_definite(S, unless=held),
        "no solution exists: S is singular or indefinite, and alpha is zero; make alpha positive",
    )
