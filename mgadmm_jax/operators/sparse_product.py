"""The product of a sparse matrix and an array, which the interpreter leaves to SciPy."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import scipy.sparse
from jax.extend import core
from jax.interpreters import ad, batching

from ..base.device import tracing_for_numpy
from ..base.pytrees import Array, Data
from ..interpreter.rules import Staged, Types, rule


def sparse_product(values: Data, rows: Data, columns: Data, x: Array, height: int) -> Array:
    """A x, for the matrix of this height that has `values[k]` at `(rows[k], columns[k])`."""
    if tracing_for_numpy.value and x.ndim <= 2 and values.dtype == x.dtype:
        return _product.bind(values, rows, columns, x, height=height)
    return _by_gathering(jnp.asarray(values), jnp.asarray(rows), jnp.asarray(columns), x, height)


def _by_gathering(values: Array, rows: Array, columns: Array, x: Array, height: int) -> Array:
    terms = values.reshape(values.shape + (1,) * (x.ndim - 1)) * x[columns]
    return jax.ops.segment_sum(terms, rows, height)


def _by_scipy(types: Types, height: int) -> Staged:
    def matrix(values: Data, rows: Data, columns: Data) -> scipy.sparse.coo_matrix:
        return scipy.sparse.coo_matrix(
            (values, (rows, columns)), (height, types.inputs[3].shape[0])
        )

    return Staged((0, 1, 2), matrix, lambda A, x: (A @ x).reshape(types.shape))


def _transposed(cotangent: Any, values: Any, rows: Any, columns: Any, x: Any, height: int) -> list:
    cotangent = ad.instantiate_zeros(cotangent)
    if ad.is_undefined_primal(x):
        return [None, None, None, sparse_product(values, columns, rows, cotangent, x.aval.shape[0])]
    return [(cotangent[rows] * x[columns]).sum(range(1, x.ndim)), None, None, None]


def _batched(arguments: Any, axes: Any, height: int) -> tuple[Array, int]:
    if list(axes[:3]) == [None] * 3 and arguments[3].ndim == 2:
        return sparse_product(*arguments[:3], jnp.moveaxis(arguments[3], axes[3], 1), height), 1  # type: ignore[call-arg]
    return jax.vmap(functools.partial(_by_gathering, height=height), tuple(axes))(*arguments), 0


_product = core.Primitive("mgadmm_sparse_product")
_product.def_impl(_by_gathering)
_product.def_abstract_eval(
    lambda *avals, height: avals[3].update(shape=(height, *avals[3].shape[1:]))
)
ad.defjvp(
    _product,
    lambda change, _, rows, columns, x, height: sparse_product(change, rows, columns, x, height),
    None,
    None,
    lambda change, values, rows, columns, _, height: sparse_product(
        values, rows, columns, change, height
    ),
)
ad.primitive_transposes[_product] = _transposed
batching.primitive_batchers[_product] = _batched
rule(_product.name)(_by_scipy)
