"""Reading a linear map of a view, real or complex, as an operator between real vectors."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from ...base.arrays import holds_complex, namespace
from ...base.pytrees import Array, Data, Tree
from ...base.reader import Reader
from ...operators.functions import Function
from ...operators.matrices import Dense, Matrix, Sparse, as_matrix
from ...operators.operator import Operator
from ...operators.stacked import Window
from ...operators.structured import Diagonal, as_operator, image_shape, read_operator
from .slots import Slot, span, unpacked


@dataclasses.dataclass(frozen=True)
class Map:
    operator: Operator
    image: Slot


def read_constant(reader: Reader, name: str, value: Data, slot: Slot) -> Data:
    """An array that broadcasts to the slot's, as its entries. None is zero."""
    value = 0.0 if value is None else value
    if slot.complex:
        return slot.spread(reader.pairs(name, value, slot.shape))
    return slot.spread(reader.array(name, value, slot.shape, broadcast=True))


def read_map(reader: Reader, name: str, K: Any, view: Tree, size: int) -> Map:
    """K on this view of a vector of `size` entries."""
    if isinstance(K, Function) and isinstance(view, Slot) and K.domain(None) != view.shape:
        raise ValueError(
            f"{name} acts on shape {K.domain(None)}, but its variable has shape {view.shape}"
        )
    if isinstance(K, Function) or callable(K):
        return _from_function(reader, name, K.fn if isinstance(K, Function) else K, view, size)
    slot, operator = one_array(name, view), as_operator(K)
    if not (slot.complex or holds_complex(operator)):
        operator = _sparse_if_mostly_zero(read_operator(reader, name, operator))
        image = Slot(0, image_shape(name, operator, slot.shape))
        return Map(Window.on(operator, slot.start, slot.shape, size), image)
    if isinstance(operator, Matrix) and len(slot.shape) == 1:
        matrix = _in_reals(reader, name, operator, slot.complex)
        image = Slot(0, image_shape(name, operator, slot.shape), complex=True)
        return Map(Window.on(matrix, slot.start, (slot.size,), size), image)
    if isinstance(operator, Diagonal) and not holds_complex(operator):
        entries = operator.checked(reader, name).entries
        image = Slot(0, image_shape(name, operator, slot.shape), complex=True)
        twice = Diagonal(image.spread(entries[..., None]) if entries.ndim else entries)
        return Map(Window.on(twice, slot.start, (slot.size,), size), image)
    if isinstance(operator, Matrix | Diagonal) or operator.domain(None) != slot.shape:
        image_shape(name, operator, slot.shape)
    return _from_function(reader, name, operator.apply, slot, size)


def one_array(name: str, view: Tree) -> Slot:
    """A matrix sees a tuple of real blocks laid end to end."""
    if isinstance(view, Slot):
        return view
    if type(view) is tuple and all(isinstance(slot, Slot) and not slot.complex for slot in view):
        return span(view)
    raise TypeError(f"{name} acts on one array, but x0 is a tree; give a function of that tree")


def _from_function(reader: Reader, name: str, function: Callable, view: Tree, size: int) -> Map:
    def of_vector(vector: Array) -> Array:
        return function(unpacked(view, vector))

    try:
        output = jax.eval_shape(of_vector, jax.ShapeDtypeStruct((size,), jnp.result_type(float)))
    except (TypeError, ValueError, KeyError, IndexError) as error:
        shapes = jax.tree.map(lambda slot: slot.shape, view)
        raise TypeError(
            f"{name} cannot be traced by JAX on a variable of shape {shapes}: {error}"
        ) from error
    if not isinstance(output, jax.ShapeDtypeStruct):
        raise TypeError(f"{name} must return one array; stack its parts")
    image = Slot(0, output.shape, output.dtype.kind == "c")
    flat = Function(lambda vector: image.flat(jnp.asarray(of_vector(vector))), (size,))
    return Map(flat.checked(reader, name), image)


def _sparse_if_mostly_zero(operator: Operator) -> Operator:
    """Differences are often written as a dense array, whose factor would be dense too."""
    if not (isinstance(operator, Dense) and isinstance(operator.matrix, np.ndarray)):
        return operator
    if not Sparse.pays(int(np.count_nonzero(operator.matrix)), operator.shape):
        return operator
    return as_matrix(scipy.sparse.coo_array(operator.matrix)).checked(Reader(), "")


def _in_reals(reader: Reader, name: str, matrix: Any, of_complex: bool) -> Operator:
    """Each entry a + ib becomes [[a, -b], [b, a]], or its first column if x is real."""
    pairs = reader.pairs(name, matrix.matrix if isinstance(matrix, Dense) else matrix.values)
    if isinstance(matrix, Dense) and pairs.ndim != 3:
        raise ValueError(f"{name} must be a matrix, but has shape {pairs.shape[:-1]}")
    xp, width = namespace(pairs), 1 + of_complex
    turned = xp.stack([-pairs[..., 1], pairs[..., 0]], axis=-1)
    blocks = xp.stack([pairs, turned][:width], axis=-1)
    shape = 2 * matrix.shape[0], width * matrix.shape[1]
    if isinstance(matrix, Dense):
        return Dense(xp.swapaxes(blocks, 1, 2).reshape(shape)).checked(reader, name)
    down, right = np.indices((2, width))
    rows, columns = (
        factor * namespace(index).asarray(index)[:, None, None] + within
        for factor, index, within in ((2, matrix.rows, down), (width, matrix.columns, right))
    )
    return read_operator(reader, name, Sparse(rows.ravel(), columns.ravel(), blocks.ravel(), shape))
