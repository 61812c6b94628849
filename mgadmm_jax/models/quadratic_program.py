"""What `QP` and `Conic` share: x'Px / 2 + q'x, a matrix A, and how to factorise them."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from ..admm.residuals import relative_of
from ..base.arrays import is_traced, namespace
from ..base.device import Profile
from ..base.pytrees import Array, Blocks, Data, epsilon, inner, pytree, ratio, static, total
from ..base.reader import Reader
from ..base.reductions import maxima, squares, sums
from ..operators.chunked import in_chunks
from ..operators.entries import joined, saddle_work, shifted, sparse_form
from ..operators.factorability import SparseWork, dense_factor_pays
from ..operators.matrices import Dense, Matrix, Sparse, forgive_rounding
from ..operators.operator import Operator
from ..operators.semidefinite import read_semidefinite
from ..operators.stacked import Stack
from ..operators.structured import Diagonal, Identity, NoRows, image_shape, read_operator
from ..problem.form import Side, side
from ..problem.model import Quality, relative_gap
from ..problem.structure import has_few_rows, has_sparse_step
from ..prox.term import ProxTerm, Zero
from ..prox.thresholds import shrink
from ..smooth.quadratic import Quadratic
from .bound_rows import BoundRows, rows_from, single_entries

MOST_ROUNDING = 3e-5


@pytree
class QuadraticProgram:
    """The data, once read."""

    P: Operator
    q: Data
    A: Operator
    rows: int = static()
    sparse_work: SparseWork | None = static(default=None)
    has_factor: bool = static(default=True)  # of any kind, if only for Newton's steps
    bound_rows: BoundRows | None = None  # if some rows have left A

    @classmethod
    def read(cls, reader: Reader, P: Data, q: Data, A: Data) -> "QuadraticProgram":
        q = reader.vector("q", q)
        A = NoRows(q.shape) if A is None else read_operator(reader, "A", A)
        rows = image_shape("A", A, q.shape)
        if len(rows) != 1:
            raise ValueError(f"A must give a vector, but gives shape {rows}")
        P = read_semidefinite(reader, "P", 0.0 if P is None else P, q.shape)
        return cls(_as_diagonal(P), q, NoRows(q.shape) if rows == (0,) else A, rows[0])

    def arranged(
        self, profile: Profile, linear: tuple[int, int], with_bounds: bool = False
    ) -> "QuadraticProgram":
        """The program in the form that suits its x-step. Rows for bounds on x may follow A's.

        A factor takes those as it does any row. A linearised step takes them as a box, and with
        them the rows of one entry in the range `linear`.
        """
        program = dataclasses.replace(self, sparse_work=self._sparse_work(profile))
        size, work = len(self.q), program.sparse_work
        is_direct = bool(profile.factorise and profile.host_factor)
        is_direct |= dense_factor_pays(size, 0, profile)
        is_direct |= has_sparse_step(program.x_side(), profile)
        moved = None if is_direct else program._with_bound_rows(linear, with_bounds)
        is_direct |= dense_factor_pays(size, (moved or self).A.stored + self.P.stored, profile)
        if moved and not is_direct:
            program = moved
        elif with_bounds:
            program = program._over_identity(profile)
        if is_direct:
            return program
        has_factor = profile.factorise is not False and size <= profile.newton_up_to_order
        has_factor |= work is not None or has_few_rows(program.x_side(), profile)
        P, A = in_chunks((program.P, program.A))
        return dataclasses.replace(program, P=P, A=A, has_factor=has_factor)

    @property
    def height(self) -> int:
        """The number of all rows, with those that have become bounds."""
        return self.rows if self.bound_rows is None else self.bound_rows.moved.shape[0]

    def forgiving(self, bound: Data) -> Data:
        """A bound on all rows without its rounding, unless `BoundRows` sees to that."""
        return bound if self.bound_rows else forgive_rounding(self.A, bound)

    def without_costs(self) -> "QuadraticProgram":
        return dataclasses.replace(self, q=np.zeros(self.q.shape, self.q.dtype))

    def x_side(self, box: ProxTerm | None = None) -> Side:
        block = self.A, self.q.shape, Quadratic(self.P, self.q)
        return side(block, prox=box or Zero(), sparse_work=self.sparse_work)

    def _sparse_work(self, profile: Profile) -> SparseWork | None:
        P, A, size = self.P, self.A, len(self.q)
        if size <= profile.dense_up_to_order or profile.factorise is False:
            return None
        rows = joined([], (0, size)) if isinstance(A, NoRows) else A
        stored = isinstance(rows, Matrix) and isinstance(P, Matrix | Diagonal)
        if not (stored and (isinstance(P, Sparse) or isinstance(A, Sparse))):
            return None
        return saddle_work(P, [rows], size, profile.factorise)

    def _over_identity(self, profile: Profile) -> "QuadraticProgram":
        A, size = self.A, len(self.q)
        if self.sparse_work:
            below = shifted(sparse_form(Identity(), (size,)), self.rows, 0)  # type: ignore[arg-type]
            parts = zip(A.triplets(), below, strict=True)
            rows, columns, values = (namespace(*part).concatenate(part) for part in parts)
            A = Sparse(rows, columns, values, (self.rows + size, size))
        elif not self.rows:
            A = (
                Dense(np.eye(size))
                if size <= profile.dense_up_to_order
                else Diagonal(np.ones(size))
            )
        elif isinstance(A, Dense) and size <= profile.dense_up_to_order and not A.distributed:
            A = Dense(namespace(A.matrix).vstack([A.matrix, np.eye(size, dtype=A.matrix.dtype)]))
        else:
            A = Stack((A, Identity()), (self.rows, size), size)
        return dataclasses.replace(self, A=A, rows=self.rows + size)

    def _with_bound_rows(
        self, linear: tuple[int, int], with_bounds: bool
    ) -> "QuadraticProgram | None":
        """None if there are no such rows, or A does not let go of them."""
        size, height = len(self.q), self.rows + with_bounds * len(self.q)
        rows, columns, values = single_entries(self.A, self.rows, size).triplets()
        allowed = (linear[0] <= rows) & (rows < linear[1])
        parts = [(rows[allowed], columns[allowed], values[allowed])]
        if with_bounds:  # They come first, and so get the multiplier where a row repeats them.
            parts.insert(0, shifted(sparse_form(Identity(), (size,)), self.rows, 0))  # type: ignore[arg-type]
        moved = joined(parts, (height, size))
        movable = moved.stored and not self.A.distributed
        kept = np.setdiff1d(np.arange(self.rows, dtype=np.int32), moved.rows)
        kept = np.insert(kept, np.searchsorted(kept, linear[1]), height)
        A = rows_from(self.A, kept, self.rows, size) if movable else None
        if A is None:
            return None
        return dataclasses.replace(self, A=A, rows=len(kept), bound_rows=BoundRows(moved, kept))

    def objective(self, x: Array) -> Array:
        return inner(x, self.P.apply(x)) / 2 + inner(self.q, x)

    def quality(
        self,
        x: Array,
        dual: Array,
        terms: tuple[Array, ...],
        support: Array,
        rounding: Blocks | None,
        of_bounds: Array,
    ) -> Quality:
        """`terms` add up to the constraints' violation, and `support` to the dual's linear cost.

        Rows that have become bounds hold exactly, and have the multipliers `of_bounds`.
        """
        Px, Atz, violation = self.P.apply(x), self.A.adjoint(dual), total(terms)
        supports, images = [support], [terms[0]]
        if self.bound_rows:
            Atz, moved = Atz + of_bounds, self.bound_rows.moved
            supports.append(of_bounds * x)
            images.append(moved.values * x[moved.columns])
        stationarity = Px + self.q + Atz
        noticed = shrink(stationarity, rounding[0]) if rounding else stationarity
        xPx, slope, terms_of_gap, support, *found = sums(
            *(
                x * Px,
                x * self.q,
                list(map(abs, supports)),
                supports,
                x * stationarity,
                dual * violation,
            ),
            *squares([noticed, Px, self.q, Atz, violation, images, *terms[1:]]),
        )
        errors, duals, primals = found[:2], found[2:6], found[6:]
        gap, cancelled = relative_gap(xPx / 2 + slope, -xPx / 2 - support, *errors)
        # The terms may be far larger than their sum, and their rounding is no error.
        lost = jnp.minimum(
            ratio(epsilon(x) * terms_of_gap, 1 + abs(xPx / 2 + slope)), MOST_ROUNDING
        )
        gap, cancelled = shrink(gap, lost), shrink(cancelled, lost)
        # With many rows, a small Euclidean norm can hide one that is far off.
        worst, size = maxima(abs(violation), list(map(abs, images)))
        worst_row = worst / (1 + size)
        return Quality(
            relative_of(primals), relative_of(duals), gap, jnp.maximum(cancelled, worst_row)
        )


def are_stored(*maps: Data) -> bool:
    """Whether their numbers say all about them. A callable may change unseen."""
    return all(isinstance(M, Matrix | Diagonal) or not isinstance(M, Operator) for M in maps)


def _as_diagonal(P: Operator) -> Operator:
    """A sparse P as the diagonal that it is, if so. A linearised step is then exact in it."""
    if not isinstance(P, Sparse) or is_traced(P) or np.any(np.asarray(P.rows != P.columns)):
        return P
    return Diagonal(np.bincount(P.rows, P.values, P.shape[0]).astype(P.values.dtype))
