"""What `QP` and `Conic` share: x'Px / 2 + q'x, a matrix A, and how to factorise them."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from ..admm.residuals import relative_of
from ..base.arrays import is_traced
from ..base.device import Profile
from ..base.pytrees import Array, Blocks, Data, epsilon, inner, pytree, ratio, static, total
from ..base.reader import Reader
from ..base.reductions import maxima, squares, sums
from ..operators.factorability import ALWAYS_FACTORISED, affordable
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
    # "dense", "sparse", or "none" if the data is sparse and no factorisation is affordable.
    factorisation: str = static()

    @classmethod
    def read(cls, reader: Reader, P: Data, q: Data, A: Data) -> "QuadraticProgram":
        q = reader.vector("q", q)
        P, A, rows, factorisation = _matrices(reader, P, A, len(q))
        return cls(P, q, A, rows, factorisation)

    def without_costs(self) -> "QuadraticProgram":
        return dataclasses.replace(self, q=np.zeros(self.q.shape, self.q.dtype))

    def x_side(self) -> Side:
        sparse = (0,) if self.factorisation == "sparse" else ()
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


def _matrices(reader: Reader, P: Data, A: Data, size: int) -> tuple[Operator, Operator, int, str]:
    A = NoRows((size,)) if A is None else read_operator(reader, "A", A)
    rows = image_shape("A", A, (size,))
    if len(rows) != 1:
        raise ValueError(f"A must give a vector, but gives shape {rows}")
    P = read_semidefinite(reader, "P", 0.0 if P is None else P, (size,))
    if rows == (0,):
        A = NoRows((size,))
    factorisation = _factorisation(P, A, size, reader.profile)
    if factorisation == "sparse" and isinstance(P, Diagonal):
        index = np.arange(size, dtype=np.int32)
        P = Sparse(index, index, P.entries * np.ones(size, np.int8), (size, size))
    return P, A, rows[0], factorisation


def _factorisation(P: Operator, A: Operator, size: int, profile: Profile) -> str:
    if size <= profile.dense_up_to_order or not any(isinstance(part, Sparse) for part in (P, A)):
        return "dense"
    stored = isinstance(A, Matrix) and isinstance(P, Matrix | Diagonal)
    if stored and profile.host_factor and _has_affordable_factor(P, A, size):
        return "sparse"
    return "dense" if size <= ALWAYS_FACTORISED else "none"


def _has_affordable_factor(P: Operator, A: Operator, size: int) -> bool:
    patterns = []
    for part in (P, A):
        if isinstance(part, Sparse):
            if is_traced((part.rows, part.columns)):
                return False
            entries = np.ones(part.stored, bool), (np.asarray(part.rows), np.asarray(part.columns))
            patterns.append(scipy.sparse.coo_array(entries, part.shape))
        elif isinstance(part, Matrix):
            patterns.append(scipy.sparse.coo_array(np.ones(part.shape, bool)))
        else:
            patterns.append(scipy.sparse.eye_array(size, dtype=bool))
    return affordable(scipy.sparse.block_array([[patterns[0], patterns[1].T], [patterns[1], None]]))
