"""What `QP` and `Conic` share: x'Px / 2 + q'x, a matrix A, and how to factorise them."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from ..admm.residuals import relative_of
from ..base.device import Profile
from ..base.pytrees import Array, Blocks, Data, epsilon, inner, pytree, ratio, static, total
from ..base.reader import Reader
from ..base.reductions import maxima, squares, sums
from ..operators.entries import has_affordable_factor, sparse_form
from ..operators.factorability import ALWAYS_FACTORISED
from ..operators.matrices import Matrix, Sparse
from ..operators.operator import Operator
from ..operators.semidefinite import read_semidefinite
from ..operators.structured import Diagonal, NoRows, image_shape, read_operator
from ..problem.form import Side, side
from ..problem.model import Quality, relative_gap
from ..prox.thresholds import shrink
from ..smooth.quadratic import Quadratic

MOST_ROUNDING = 3e-5


@pytree
class QuadraticProgram:
    """The data, once read."""

    P: Operator
    q: Data
    A: Operator
    rows: int = static()
    sparse_factor: bool | None = static()  # whether that is affordable; None for dense data

    @classmethod
    def read(cls, reader: Reader, P: Data, q: Data, A: Data) -> "QuadraticProgram":
        q = reader.vector("q", q)
        A = NoRows(q.shape) if A is None else read_operator(reader, "A", A)
        rows = image_shape("A", A, q.shape)
        if len(rows) != 1:
            raise ValueError(f"A must give a vector, but gives shape {rows}")
        P = read_semidefinite(reader, "P", 0.0 if P is None else P, q.shape)
        A = NoRows(q.shape) if rows == (0,) else A
        sparse_factor = _has_sparse_factor(P, A, len(q), reader.profile)
        if sparse_factor and isinstance(P, Diagonal):
            P = sparse_form(P, q.shape)
        return cls(P, q, A, rows[0], sparse_factor)

    @property
    def fills_in(self) -> bool:
        """Whether the data is sparse, and no factor of either kind is affordable."""
        return self.sparse_factor is False and len(self.q) > ALWAYS_FACTORISED

    def without_costs(self) -> "QuadraticProgram":
        return dataclasses.replace(self, q=np.zeros(self.q.shape, self.q.dtype))

    def x_side(self) -> Side:
        sparse = (0,) if self.sparse_factor else ()
        return side((self.A, self.q.shape, Quadratic(self.P, self.q)), sparse_blocks=sparse)

    def objective(self, x: Array) -> Array:
        return inner(x, self.P.apply(x)) / 2 + inner(self.q, x)

    def quality(
        self,
        x: Array,
        dual: Array,
        terms: tuple[Array, ...],
        support: Array,
        rounding: Blocks | None,
    ) -> Quality:
        """`terms` add up to the constraints' violation, and `support` to the dual's linear cost."""
        Px, Atz, violation = self.P.apply(x), self.A.adjoint(dual), total(terms)
        stationarity = Px + self.q + Atz
        noticed = shrink(stationarity, rounding[0]) if rounding else stationarity
        xPx, slope, terms_of_gap, support, *found = sums(
            *(x * Px, x * self.q, abs(support), support, x * stationarity, dual * violation),
            *squares([noticed, Px, self.q, Atz, violation, *terms]),
        )
        errors, duals, primals = found[:2], found[2:6], found[6:]
        gap, cancelled = relative_gap(xPx / 2 + slope, -xPx / 2 - support, *errors)
        # The terms may be far larger than their sum, and their rounding is no error.
        lost = jnp.minimum(
            ratio(epsilon(x) * terms_of_gap, 1 + abs(xPx / 2 + slope)), MOST_ROUNDING
        )
        gap, cancelled = shrink(gap, lost), shrink(cancelled, lost)
        # With many rows, a small Euclidean norm can hide one that is far off.
        worst, size = maxima(abs(violation), abs(terms[0]))
        worst_row = worst / (1 + size)
        return Quality(
            relative_of(primals), relative_of(duals), gap, jnp.maximum(cancelled, worst_row)
        )


def are_stored(*maps: Data) -> bool:
    """Whether their numbers say all about them. A callable may change unseen."""
    return all(isinstance(M, Matrix | Diagonal) or not isinstance(M, Operator) for M in maps)


def _has_sparse_factor(P: Operator, A: Operator, size: int, profile: Profile) -> bool | None:
    """Whether the host can afford a sparse factor. None if the data is small or dense."""
    if size <= profile.dense_up_to_order or not any(isinstance(part, Sparse) for part in (P, A)):
        return None
    stored = isinstance(A, Matrix) and isinstance(P, Matrix | Diagonal)
    return stored and profile.host_factor and has_affordable_factor(P, [A], size)
