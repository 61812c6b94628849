"""What a few products show of a callable: its sparse matrix, or that its Hessian is diagonal.

Either serves a factorisation alone. Every point is judged by the callable itself.
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import is_traced
from ..base.pytrees import Array, Data, Shape
from ..base.tracing import Traced, trace
from ..interpreter.programs import interpretable
from .matrices import Sparse

# Column j has the colour j % k. It shows if no row has two entries of one colour.
COLOURS = (3, 7, 17, 31)
AT_ONCE = 8
ROUNDING = 1e3


def probed_matrix(function: Callable[[Array], Array], shape: Shape) -> Sparse | None:
    """The matrix of a linear function on flattened arrays, or None if its rows are not short."""
    dtype, size = jnp.result_type(float), math.prod(shape)
    traced = trace(function, jax.ShapeDtypeStruct(shape, dtype))
    if (visible := _with_stand_ins(traced)) is None or _has_long_columns(visible, shape, dtype):
        return None
    columns, sample = np.arange(size), np.random.default_rng(0).uniform(1, 2, size)
    for count in COLOURS:
        coloured = (columns % count == np.arange(count)[:, None]).astype(dtype)
        probes = np.vstack([coloured, coloured * (1 + columns // count), sample])
        images = _images(visible, probes.astype(dtype).reshape(-1, *shape))
        if (matrix := _recovered(images, sample, np.finfo(dtype).eps)) is None:
            continue
        if not is_traced(traced):
            return matrix
        entries = jax.vmap(traced)(coloured.reshape(-1, *shape)).reshape(count, -1)
        return dataclasses.replace(matrix, values=entries[matrix.columns % count, matrix.rows])
    return None


def has_diagonal_hessian(function: Callable[[Array], Array], shape: Shape) -> bool:
    """Whether it has one, and not zero, at a random point."""
    dtype = jnp.result_type(float)
    if (visible := _with_stand_ins(trace(function, jax.ShapeDtypeStruct(shape, dtype)))) is None:
        return False
    x, direction = np.random.default_rng(0).uniform(0.2, 0.8, (2, *shape)).astype(dtype)
    with jax.core.eval_context():
        diagonal, image = np.asarray(
            _hessian_products(visible, x, np.stack([np.ones_like(x), direction]))
        )
    size = abs(diagonal).max()
    return bool(abs(image - diagonal * direction).max() < ROUNDING * np.finfo(dtype).eps * size)


def _has_long_columns(traced: Traced, shape: Shape, dtype: Data) -> bool:
    """A few columns show at once that a transform or a dense product is not worth probing."""
    size = math.prod(shape)
    units = np.arange(size) == np.linspace(0, size - 1, AT_ONCE, dtype=int)[:, None]
    columns = abs(_images(traced, units.astype(dtype).reshape(-1, *shape)))
    noise = ROUNDING * np.finfo(dtype).eps * columns.max(axis=1, keepdims=True)
    return bool(np.median(np.sum(columns > noise, axis=1)) > 2 * COLOURS[-1])


def _with_stand_ins(traced: Traced) -> Traced | None:
    """The callable with random numbers for its traced floats. None if it has traced indices."""
    rng = np.random.default_rng(0)
    if any(is_traced(part) and part.dtype.kind not in "fc" for part in traced.captured):
        return None
    captured = (
        rng.uniform(1, 2, part.shape).astype(part.dtype) if is_traced(part) else part
        for part in traced.captured
    )
    return dataclasses.replace(traced, captured=tuple(captured))


@interpretable
def _at_once(traced: Traced, points: Array) -> Array:
    return jax.vmap(traced)(points).reshape(len(points), -1)


@interpretable
def _hessian_products(traced: Traced, x: Array, directions: Array) -> Array:
    return jax.vmap(lambda d: jax.jvp(jax.grad(traced), (x,), (d,))[1])(directions)


def _images(traced: Traced, points: np.ndarray) -> np.ndarray:
    """The images of the points, in batches of one size, which compile once."""
    batches = np.resize(points, (-(-len(points) // AT_ONCE), AT_ONCE, *points.shape[1:]))
    with jax.core.eval_context():
        return np.vstack([np.asarray(_at_once(traced, batch)) for batch in batches])[: len(points)]


def _recovered(images: np.ndarray, sample: np.ndarray, epsilon: Data) -> Sparse | None:
    """The matrix from each colour's sums, those weighted by place, and the sample's image."""
    sums, weighted = np.split(images[:-1], 2)
    noise = ROUNDING * epsilon * abs(sums).max(axis=0)
    rows, colours = np.nonzero((abs(sums) > noise / 10).T)
    values = sums[colours, rows]
    columns = (np.rint(weighted[colours, rows] / values) - 1) * len(sums) + colours
    if not np.all((columns >= 0) & (columns < len(sample))):
        return None
    shape = sums.shape[1], len(sample)
    matrix = Sparse(rows.astype(np.int32), columns.astype(np.int32), values, shape)
    return matrix if np.all(abs(matrix.to_scipy() @ sample - images[-1]) <= 10 * noise) else None
