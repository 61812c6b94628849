"""A `Problem` whose A gives complex numbers, as one in their real and imaginary parts."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import as_array, namespace
from ..base.pytrees import Array, Data
from ..operators.structured import Function
from ..prox.groups import GroupNorm
from ..prox.norms import L1
from ..smooth.placement import split_off_constraint


def as_pairs(z: Data) -> Data:
    """With the real and the imaginary part along a new last axis."""
    return namespace(z).stack([z.real, z.imag], axis=-1)


def from_pairs(pairs: Array) -> Array:
    return jax.lax.complex(pairs[..., 0], pairs[..., 1])


def in_pairs(problem: Any) -> Any:
    """The real problem, or None if A is not a complex function. `L1` sums the moduli."""
    A, q = problem.A, problem.q
    if not isinstance(A, Function):
        return None
    output = A.output()
    if not (isinstance(output, jax.ShapeDtypeStruct) and jnp.iscomplexobj(output)):
        return None
    simple = problem.g is None and not split_off_constraint(problem.f)[1].terms
    if not (simple and (q is None or isinstance(q, L1)) and np.ndim(problem.B) == 0):
        raise TypeError(
            "A's function gives complex numbers, which needs q to be L1 or None, a scalar B and no "
            "smooth term of A x or y; otherwise stack their real and imaginary parts"
        )
    shape = output.shape

    def spread(name: str, value: Data, real: bool) -> Data:
        array = as_array(name, value, real)
        if array.ndim and array.shape != shape:
            raise ValueError(f"{name} has shape {array.shape}, but shape {shape} is needed")
        return namespace(array).broadcast_to(array, shape)

    if q is not None:
        labels = np.repeat(np.arange(math.prod(shape)), 2).reshape(*shape, 2)
        q = GroupNorm(
            labels, spread("q.weight", q.weight, True).ravel() if np.ndim(q.weight) else q.weight
        )
    c = None if problem.c is None else as_pairs(spread("c", problem.c, False))
    return dataclasses.replace(
        problem, A=Function(lambda x: as_pairs(A.fn(x)), A.input_shape), q=q, c=c
    )
