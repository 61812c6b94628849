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
from ..operators.entries import WithEntries, has_affordable_factor, joined, shifted, sparse_form
from ..operators.factorability import dense_factor_pays
from ..operators.grids import Filter, Gradient
from ..operators.matrices import DENSE_FROM_DENSITY, Dense
from ..operators.operator import Operator
from ..operators.probing import has_diagonal_hessian
from ..operators.stacked import Stack, Window
from ..operators.structured import Gram, NoRows
from ..prox.term import Zero
from ..smooth.function import TracedFunction
from ..smooth.parts import Part, parts_of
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
    """The side with a transform or a sparse form, where one beats a dense factorisation."""
    if len(side.shapes) != 1 or side.of_image.terms or side.smooth.distributed:
        return side
    (A,), (shape,) = side.operators, side.shapes
    if math.prod(shape) <= profile.dense_up_to_order or A.distributed or _is_diagonal(side):
        return side
    parts = list(parts_of(side.smooth, shape))
    if not isinstance(side.prox, Zero):  # The step is linearised, but Newton's may factorise.
        # Without kinks a run is short as a rule, and listing a dense matrix would double its time.
        wanted = profile.host_factor and (side.prox.polyhedral or not _holds_dense(A))
        return (wanted and _with_sparse_form(side, parts)) or side
    found = _structured(side, parts, profile)
    if found is None and math.prod(shape) > BOUNDED_FROM and not isinstance(A, NoRows):
        found = _structured(dataclasses.replace(side, bounds_curvature=True), [], profile)
    return found or side


def _holds_dense(A: Operator) -> bool:
    parts = jax.tree.leaves(A, is_leaf=lambda node: isinstance(node, Dense))
    return any(isinstance(part, Dense) for part in parts)


def _structured(side: Side, parts: list[Part], profile: Profile) -> Side | None:
    grid = _grid(side.operators[0], parts, math.prod(side.shapes[0]))
    # Along a line a sparse factor is as cheap, and the finisher can use it too.
    wanted = profile.host_factor and (grid is None or (len(grid.shape) == 1 and not grid.periodic))
    sparse = _with_sparse_form(side, parts) if wanted else None
    return sparse or (None if grid is None else dataclasses.replace(side, grid=grid))


def has_exact_step(side: Side) -> bool:
    """Whether the subproblem of a lone block can be solved directly, if it has no prox term."""
    stored = side.operators[0].stored + side.smooth.stored
    dense = dense_factor_pays(math.prod(side.shapes[0]), stored)
    return bool(side.grid or side.sparse_blocks or dense or _is_diagonal(side))


def _is_diagonal(side: Side) -> bool:
    A = side.operators[0]
    return side.traits.diagonal and (A.orthogonal or isinstance(A, NoRows))


def factors_of(operator: Operator, weights: Data = 1.0) -> Iterator[tuple[Operator, Data]]:
    """Operators K and scalars w, such that the sum of w K'K bounds A' diag(weights) A."""
    if isinstance(operator, Stack):
        for part, own in operator.split(weights):
            yield from factors_of(part, own)
    elif isinstance(operator, Window) and math.prod(operator.shape) == operator.size:
        factor = 1 if operator.factor is None else operator.factor
        yield from factors_of(operator.operator, weights * factor**2)
    elif not isinstance(operator, NoRows):
        yield operator, namespace(weights).max(weights)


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


def _with_sparse_form(side: Side, parts: list[Part]) -> Side | None:
    (A,), (shape,) = side.operators, side.shapes
    size, stored = math.prod(shape), A.stored + side.smooth.stored * bool(parts)
    if stored > DENSE_FROM_DENSITY * size**2 and dense_factor_pays(size, stored):
        return None
    curvature = _sparse_curvature(parts, size)
    matrix = None if curvature is None else sparse_form(A, shape)
    if matrix is None or curvature is None:
        return None
    if not has_affordable_factor(curvature.square, [matrix, curvature.factor], size):
        return None
    if matrix is not A:
        A = WithEntries(A, joined([matrix.triplets()], matrix.shape), shape)
    return dataclasses.replace(side, operators=(A,), sparse_blocks=(0,), sparse_curvature=curvature)


def _sparse_curvature(parts: list[Part], size: int) -> SparseCurvature | None:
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
    completes = all(map(_is_quadratic_or_separable, parts))
    return SparseCurvature(joined(squares, (size, size)), joined(factors, (rows, size)), completes)


def _is_quadratic_or_separable(part: Part) -> bool:
    traits = part.term.traits
    if not (isinstance(part.term, TracedFunction) and traits.diagonal):
        return traits.quadratic or traits.diagonal
    return has_diagonal_hessian(part.term.fn.function, part.shape)
