"""Finding the structure that makes a general problem's x-step exact, as its data is read."""

import dataclasses
import math
from collections.abc import Iterator

import jax
import numpy as np

from ..base.arrays import namespace
from ..base.device import Profile
from ..base.pytrees import Data
from ..base.reader import Reader
from ..operators.chunked import in_chunks
from ..operators.entries import WithEntries, joined, saddle_work, shifted, sparse_form
from ..operators.factorability import dense_factor_pays
from ..operators.grids import Filter, Gradient
from ..operators.matrices import DENSE_FROM_DENSITY, Dense
from ..operators.operator import Operator
from ..operators.probing import has_diagonal_hessian
from ..operators.stacked import Stack, Window
from ..operators.structured import Gram, NoRows
from ..prox.term import Zero
from ..smooth.function import TracedFunction
from ..smooth.parts import Part, parts_of, rows_of, summands_of
from .form import Grid, Side, SparseCurvature
from .regression import Regression

# From this order on, a dense factorisation costs more than the steps that it saves.
BOUNDED_FROM = 600
MOST_AXES = 3  # of XLA's FFT


def read_structure(reader: Reader, side: Side) -> Side:
    """Working sets need none, and the search could take longer than they do."""
    if reader.has_working_sets and Regression.of(side):
        return side
    return with_structure(side, reader.profile)


def with_structure(side: Side, profile: Profile) -> Side:
    """The side with whatever beats a dense factorisation, or else ready for many products."""
    if len(side.shapes) != 1 or side.smooth.distributed:
        return side
    (A,), (shape,) = side.operators, side.shapes
    if math.prod(shape) <= profile.dense_up_to_order or A.distributed:
        return side
    if _is_diagonal(side):
        return side
    side = with_separability(side)
    parts, found = list(parts_of(side.smooth, shape)), None
    if not isinstance(side.prox, Zero):  # The step is linearised, but Newton's may factorise.
        # Without kinks a run is short as a rule, and listing a dense matrix would double its time.
        wanted = (side.prox.polyhedral or not _holds_dense(A)) and not side.of_image.terms
        return in_chunks((wanted and _with_sparse_form(side, parts, profile)) or side)
    if not side.of_image.terms:
        found = _structured(side, parts, profile)
        is_large = math.prod(shape) > BOUNDED_FROM and not isinstance(A, NoRows)
        if found is None and is_large and not has_few_rows(side, profile):
            found = _structured(dataclasses.replace(side, bounds_curvature=True), [], profile)
    found = found or side
    return found if has_exact_step(found, profile) else in_chunks(found)


def with_separability(side: Side) -> Side:
    """The side of one block, with the outcome of a probe of its callables."""
    summands = summands_of(side.smooth, side.shapes[0])
    callables = [(term, shape) for term, shape, *_ in summands if isinstance(term, TracedFunction)]
    separable = bool(callables) and all(
        term.traits.diagonal and has_diagonal_hessian(term.fn.function, shape)
        for term, shape in callables
    )
    return dataclasses.replace(side, separable=separable)


def _holds_dense(A: Operator) -> bool:
    parts = jax.tree.leaves(A, is_leaf=lambda node: isinstance(node, Dense))
    return any(isinstance(part, Dense) for part in parts)


def _structured(side: Side, parts: list[Part], profile: Profile) -> Side | None:
    grid = _grid(side.operators[0], parts, math.prod(side.shapes[0]))
    # Along a line a sparse factor is as cheap, and the finisher can use it too.
    wanted = grid is None or (len(grid.shape) == 1 and not grid.periodic)
    sparse = _with_sparse_form(side, parts, profile) if wanted else None
    if sparse is not None and has_sparse_step(sparse, profile):
        return sparse
    if grid is None:
        return None if side.bounds_curvature else sparse
    return dataclasses.replace(sparse or side, grid=grid)


def has_sparse_step(side: Side, profile: Profile) -> bool:
    """Whether the subproblem of a lone block is solved by the host's sparse factor."""
    return side.sparse_work is not None and side.sparse_work.is_cheap and profile.host_factor


def has_exact_step(side: Side, profile: Profile) -> bool:
    """Whether the subproblem of a lone block can be solved directly, if it has no prox term."""
    stored = side.operators[0].stored + side.smooth.stored
    factor = dense_factor_pays(math.prod(side.shapes[0]), stored, profile)
    factor |= has_sparse_step(side, profile) or has_row_step(side, profile)
    return bool(side.grid or factor or _is_diagonal(side))


def has_row_step(side: Side, profile: Profile) -> bool:
    """Whether that subproblem can have a factor in its rows, which serves one sigma and scale."""
    return side.traits.trusted and not side.of_image.terms and has_few_rows(side, profile)


def has_few_rows(side: Side, profile: Profile) -> bool:
    """Whether a lone block's matrix is a diagonal plus rows that are worth factorising."""
    rows, size = long_rows(side), math.prod(side.shapes[0])
    if not rows or profile.factorise is False:
        return False
    return size > BOUNDED_FROM and rows < size and rows <= profile.rows_up_to_order


def long_rows(side: Side) -> int | None:
    """The rows of A and of the losses that have several entries. None if H is of another kind."""
    if len(side.shapes) != 1:
        return None
    maps = [(side.operators[0], side.shapes[0])]
    for term, shape, *_ in summands_of(side.smooth, side.shapes[0]):
        if (F := rows_of(term)) is not None:
            maps.append((F, shape))
        elif not (side.separable if isinstance(term, TracedFunction) else term.traits.diagonal):
            return None
    blocks = ((K, shape) for whole, shape in maps for K, _ in row_blocks(whole, 1.0))
    return sum(math.prod(K.image(shape) or ()) for K, shape in blocks if not K.orthogonal)


def row_blocks(operator: Operator, weights: Data) -> Iterator[tuple[Operator, Data]]:
    """The operators that are stacked in this one, each with the weights of its rows."""
    if isinstance(operator, WithEntries):
        yield from row_blocks(operator.operator, weights)
    elif isinstance(operator, Stack):
        for part, own in operator.split(weights):
            yield from row_blocks(part, own)
    elif not isinstance(operator, NoRows):
        yield operator, weights


def _is_diagonal(side: Side) -> bool:
    A = side.operators[0]
    return side.traits.diagonal and (A.orthogonal or isinstance(A, NoRows))


def factors_of(operator: Operator, weights: Data = 1.0) -> Iterator[tuple[Operator, Data]]:
    """Operators K and scalars w, such that the sum of w K'K bounds A' diag(weights) A."""
    for K, own in row_blocks(operator, weights):
        if isinstance(K, Window) and math.prod(K.shape) == K.size:
            yield from factors_of(K.operator, own * (1 if K.factor is None else K.factor) ** 2)
        else:
            yield K, namespace(own).max(own)


def _grid(A: Operator, parts: list[Part], size: int) -> Grid | None:
    operators: list = [K for K, _ in factors_of(A)]
    for part in parts:
        if math.prod(part.shape) != size:
            return None
        if isinstance(part.operator, Gram):
            operators += [K for K, _ in factors_of(part.operator.F)]
        elif part.operator is not None and part.operator.diagonal is not None:
            operators.append(part.operator)
        elif not part.guessed:
            return None
    diagonal = [K for K in operators if K.diagonal is not None]
    spatial = [K for K in operators if isinstance(K, Gradient | Filter)]
    if len(diagonal + spatial) < len(operators) or len({K.shape for K in spatial}) != 1:
        return None
    # The FFT sees differences that wrap around, and a diagonal's largest entry. Both are bounds.
    exact = len(set(map(type, spatial))) == 1 and not any(np.ndim(K.diagonal) for K in diagonal)
    shape, periodic = spatial[0].shape, any(isinstance(K, Filter) for K in spatial)
    return Grid(shape, periodic, exact) if len(shape) <= MOST_AXES else None


def _with_sparse_form(side: Side, parts: list[Part], profile: Profile) -> Side | None:
    (A,), (shape,) = side.operators, side.shapes
    size, stored = math.prod(shape), A.stored + side.smooth.stored * bool(parts)
    is_dense = stored > DENSE_FROM_DENSITY * size**2 and dense_factor_pays(size, stored, profile)
    if is_dense or profile.factorise is False:
        return None
    curvature = _sparse_curvature(parts, size, side.separable)
    matrix = None if curvature is None else sparse_form(A, shape)
    if matrix is None or curvature is None:
        return None
    work = saddle_work(curvature.square, [matrix, curvature.factor], size, profile.factorise)
    if work is None:
        return None
    if matrix is not A:
        A = WithEntries(A, joined([matrix.triplets()], matrix.shape), shape)
    return dataclasses.replace(side, operators=(A,), sparse_work=work, sparse_curvature=curvature)


def _sparse_curvature(parts: list[Part], size: int, separable: bool) -> SparseCurvature | None:
    squares, factors, rows = [], [], 0
    for part in (part for part in parts if not part.guessed):
        if part.operator is None:
            return None
        factor = part.operator.F if isinstance(part.operator, Gram) else None
        if (matrix := sparse_form(factor or part.operator, part.shape)) is None:
            return None
        if factor is None or factor.diagonal is not None:
            weight = part.weight if factor is None else part.weight * matrix.values
            squares.append(shifted(matrix, part.start, part.start, weight))
        else:
            factors.append(shifted(matrix, rows, part.start, part.weight**0.5))
            rows += matrix.shape[0]
    completes = all(
        separable
        if isinstance(term, TracedFunction)
        else term.traits.quadratic or term.traits.diagonal
        for term in (part.term for part in parts)
    )
    return SparseCurvature(joined(squares, (size, size)), joined(factors, (rows, size)), completes)
