"""The cone program that CVXPY makes, as a function of the parameters' values.

CVXPY gives the argument of each square a variable t of its own, with an equation F x +- t = g.
Where the program is dense anyway, putting t = +-(g - F x) into the cost halves its order.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..base.arrays import namespace
from ..base.device import CPU
from ..base.pytrees import Data
from ..models import Conic
from ..models.cone_program import ConicSolution
from ..operators.matrices import Sparse
from .affine import Affine, Entries
from .selections import Selection, lowered
from .solver import cones_of

# F'F has the square of F's condition number. In float32, F must be known to have less than this.
HARMLESS_CONDITION = 10.0
LARGEST_DENSE = 4_000_000  # entries of F


@dataclasses.dataclass(frozen=True)
class Instance:
    """The program for some values, and the way back to the solution of CVXPY's."""

    model: Conic
    offset: Data  # the constant in the objective
    orders: tuple[np.ndarray, np.ndarray] | None = None  # of all columns and of all rows
    squares: tuple[Data, ...] = ()  # F, g, the signs, and the two terms of the cost of g - F x

    def read(self, solution: ConicSolution, is_dual: bool, selection: Selection) -> Data:
        """This selection from the x or the dual of CVXPY's program."""
        vector = solution.dual if is_dual else solution.x
        if self.orders is None:
            return selection(vector)
        selection = dataclasses.replace(selection, places=self.orders[is_dual][selection.places])
        if selection.places.max(initial=-1) < len(vector):
            return selection(vector)
        F, g, signs, curvature, slope = self.squares
        residual = g - F @ solution.x
        rest = -curvature * residual - slope if is_dual else signs * residual
        return selection(namespace(vector, rest).concatenate([vector, rest]))


@dataclasses.dataclass(frozen=True)
class _Data:
    """q has the objective's constant as a last row, and A has b as a last column."""

    P: Entries
    q: scipy.sparse.csr_array
    A: Entries
    cones: dict[str, Any]
    spans: list[slice]  # the columns of each parameter in the tensors


class _Reduced:
    """With the variable in each of these entries of A eliminated."""

    def __init__(self, data: _Data, pivots: np.ndarray) -> None:
        P, A, spans, (m, n) = data.P, data.A, data.spans, (data.A.shape[0], data.P.shape[0])
        rows, columns, self._signs = A.rows[pivots], A.columns[pivots], A.constants[pivots]
        kept, free = np.setdiff1d(np.arange(m), rows), np.setdiff1d(np.arange(n), columns)
        self._orders = np.argsort(np.r_[free, columns]), np.argsort(np.r_[kept, rows])
        self._cones = data.cones | {"z": data.cones["z"] - len(rows)}
        own, diagonal = P.block(free, free), P.block(columns, columns)
        self._P = own.dense(spans) if len(rows) else own.matrix(spans) if len(own.rows) else None
        self._A, self._F = A.block(kept, free).matrix(spans), A.block(rows, free).dense(spans)
        self._b, self._g = (
            A.block(some, np.array([n])).dense(spans).values for some in (kept, rows)
        )
        self._curvature = Affine.of(diagonal.tensor[np.argsort(diagonal.rows)], spans)
        self._costs = [Affine.of(data.q[some], spans) for some in (free, columns, [n])]

    @property
    def suits_float32(self) -> bool:
        F = self._F.values
        if F.maps or not F.constant.size:
            return not F.maps
        values = np.linalg.svd(F.constant.reshape(self._F.shape), compute_uv=False)
        return bool(
            values[0] < HARMLESS_CONDITION * values[values > 1e-12 * values[0]].min(initial=np.inf)
        )

    def __call__(self, vectors: Sequence[Data], dtype: np.dtype) -> Instance:
        maps: tuple = self._A, self._b, self._F, self._g, self._curvature, *self._costs
        A, b, F, g, curvature, q, cost, (offset,) = (own(vectors, dtype) for own in maps)
        P = self._P and self._P(vectors, dtype)
        if not len(F):
            return Instance(Conic(P, q, A, b, self._cones), offset)
        slope = (signs := self._signs.astype(dtype)) * cost
        P, q = P + (F.T * curvature) @ F, q - (curvature * g + slope) @ F
        offset += g @ (curvature * g / 2 + slope)
        squares = F, g, signs, curvature, slope
        return Instance(Conic(P, q, A, b, self._cones), offset, self._orders, squares)


def _pivots(data: _Data) -> np.ndarray:
    """The entries +-1 in equations of A whose variables appear nowhere else but in a square."""
    P, A, n = data.P, data.A, data.P.shape[0]
    in_P, in_A = (np.bincount(M.columns, minlength=n + 1) for M in (P, A))
    squared = np.isin(np.arange(n + 1), P.columns[P.rows == P.columns])
    squared &= (in_P == 1) & (np.bincount(P.rows, minlength=n + 1) == 1) & (in_A == 1)
    found = np.flatnonzero(
        squared[A.columns] & (A.rows < data.cones["z"]) & (abs(A.constants) == 1)
    )
    pivots = found[np.unique(A.rows[found], return_index=True)[1]]
    count, left = len(pivots), n - len(pivots)
    stored = np.isin(A.rows, A.rows[pivots]).sum()
    tall = count >= left and not Sparse.pays(stored, (count, left))
    pays = 0 < count * left <= LARGEST_DENSE and (left <= CPU.dense_up_to_order or tall)
    return pivots if pays else pivots[:0]


class _Source(NamedTuple):
    """Where one of the cone program's parameters comes from."""

    number: int  # of the layer's
    start: int  # among the columns of CVXPY's tensors
    selection: Selection
    is_logarithm: bool
    size: int  # of the layer's

    def vector(self, values: Sequence[Data]) -> Data:
        """The value as it lies in memory, or the logarithms of the entries that are used."""
        flat = values[self.number].ravel()
        return namespace(flat).log(self.selection(flat)) if self.is_logarithm else flat

    def to_columns(self, count: int) -> scipy.sparse.coo_array:
        """The map from that vector to the so many entries that CVXPY's tensors multiply."""
        own = np.arange(self.selection.places.size)
        if self.is_logarithm:
            return scipy.sparse.eye_array(count, len(own), k=-self.start, format="coo")
        entries = self.selection.factors, (self.start + own, self.selection.places)
        return scipy.sparse.coo_array(entries, (count, self.size))


class ParametricProgram:
    """Read once. Nothing calls CVXPY afterwards."""

    def __init__(self, chain: Any, program: Any, parameters: Sequence[Any]) -> None:
        self._sources = [
            _Source(number, program.param_id_to_col[key], selection, is_logarithm, parameter.size)
            for number, parameter in enumerate(parameters)
            for (key, is_logarithm), selection in lowered(chain, parameter).items()
            if key in program.param_id_to_col
        ]
        count, n = program.total_param_size, program.x.size
        if sum(source.selection.places.size for source in self._sources) != count:
            raise ValueError("the cone program that CVXPY makes has parameters of unknown origin")
        maps = [source.to_columns(count + 1) for source in self._sources]
        ends = itertools.accumulate((own.shape[1] for own in maps), initial=0)
        spans = list(itertools.starmap(slice, itertools.pairwise(ends)))
        lift = scipy.sparse.hstack([*maps, scipy.sparse.eye_array(count + 1, 1, k=-count)])
        q = scipy.sparse.csr_array(program.q @ lift)
        P = Entries.of(program.q[:0] if program.P is None else program.P, (n, n)).times(lift)
        A = Entries.of(program.A, (program.A.shape[0] // (n + 1), n + 1))
        A = A.times(lift, np.where(A.columns < n, -1.0, 1.0))
        data = _Data(P, q, A, cones_of(program.cone_dims), spans)
        self._double = self._single = _Reduced(data, pivots := _pivots(data))
        if not self._double.suits_float32:
            self._single = _Reduced(data, pivots[:0])

    def __call__(self, values: Sequence[Data], dtype: np.dtype) -> Instance:
        reduced = self._double if dtype == np.float64 else self._single
        return reduced([source.vector(values) for source in self._sources], dtype)
