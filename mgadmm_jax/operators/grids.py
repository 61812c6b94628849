"""Operators on arrays whose entries lie on a grid, as the pixels of an image do."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import as_array, as_pairs, from_pairs, namespace
from ..base.pytrees import Array, Data, Shape, pytree, static, total
from ..base.reader import Reader
from .operator import Operator
from .structured import as_shape


class _OnGrid(Operator):
    shape: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", as_shape(self.shape))

    def domain(self, image: Shape | None) -> Shape:
        return self.shape

    def image(self, domain: Shape) -> Shape | None:
        return domain if domain == self.shape else None


def _padded(array: Array, axis: int, before: int, after: int) -> Array:
    """A negative amount cuts."""
    widths = [(before, after, 0) if k == axis else (0, 0, 0) for k in range(array.ndim)]
    return jax.lax.pad(array, jnp.zeros((), array.dtype), widths)


@pytree
class Gradient(_OnGrid):
    """Forward differences along each axis of an array of this shape, stacked on a new first axis.

    The difference at the far edge is zero. `GroupNorm(axis=0).of(Gradient(shape))` is the isotropic
    total variation, and `L1().of(Gradient(shape))` the anisotropic one.

    >>> Gradient((3,)).apply(jnp.array([1.0, 4.0, 9.0])).tolist()
    [[3.0, 5.0, 0.0]]
    """

    shape: Any = static()

    def apply(self, x: Array) -> Array:
        x = jnp.asarray(x)
        return jnp.stack([_padded(jnp.diff(x, axis=k), k, 0, 1) for k in range(x.ndim)])

    def adjoint(self, y: Array) -> Array:
        inner = [_padded(jnp.asarray(y)[k], k, 0, -1) for k in range(len(self.shape))]
        return total(_padded(d, k, 1, 0) - _padded(d, k, 0, 1) for k, d in enumerate(inner))

    def image(self, domain: Shape) -> Shape | None:
        return (len(domain), *domain) if domain == self.shape else None

    def row_squares(self, weights: Array) -> Array:
        return jnp.broadcast_to(2 * weights, (len(self.shape), *self.shape))

    def column_squares(self, weights: Array) -> Array:
        return 2 * weights.sum(axis=0)


@pytree
class Convolution(_OnGrid):
    """Circular convolution of an array of this shape. Entry i: sum_j kernel[j] x[(i - j) % shape].

    `kernel` has as many axes as x, and is padded with zeros at their ends. Its origin is therefore
    its first entry; `np.fft.ifftshift` moves the centre of a kernel of full size there.

    >>> Convolution([1.0, 10.0], (3,)).apply(jnp.array([1.0, 2.0, 3.0])).round().tolist()
    [31.0, 12.0, 23.0]
    """

    kernel: Data
    shape: Any = static()

    def checked(self, reader: Reader, name: str) -> "Filter":
        kernel = self._fitting(name, reader.array(f"{name}.kernel", self.kernel))
        response = namespace(kernel).fft.rfftn(kernel, self.shape, range(len(self.shape)))
        return Filter(kernel, as_pairs(response), self.shape)

    def apply(self, x: Array) -> Array:
        return self._filtered(x, conjugate=False)

    def adjoint(self, y: Array) -> Array:
        return self._filtered(y, conjugate=True)

    def _filtered(self, x: Array, conjugate: bool) -> Array:
        kernel = self._fitting("Convolution", as_array("kernel", self.kernel, real=False))
        response = jnp.fft.fftn(kernel, self.shape)
        result = jnp.fft.ifftn(jnp.fft.fftn(x) * (response.conj() if conjugate else response))
        return result if np.iscomplexobj(x) or np.iscomplexobj(kernel) else result.real

    def _fitting(self, name: str, kernel: Data) -> Data:
        if kernel.ndim != len(self.shape) or np.any(np.greater(kernel.shape, self.shape)):
            raise ValueError(
                f"{name}.kernel has shape {kernel.shape}, which does not fit into {self.shape}"
            )
        return kernel


@pytree
class Filter(_OnGrid):
    """A real `Convolution` once read, with the transform of its kernel."""

    kernel: Data
    response: Data  # in pairs
    shape: Any = static()

    def apply(self, x: Array) -> Array:
        return jnp.fft.irfftn(jnp.fft.rfftn(x) * from_pairs(self.response), self.shape)

    def adjoint(self, y: Array) -> Array:
        return jnp.fft.irfftn(jnp.fft.rfftn(y) * from_pairs(self.response).conj(), self.shape)

    def row_squares(self, weights: Array) -> Array:
        average = jnp.sum(weights) / math.prod(self.shape)
        return jnp.full_like(weights, average * jnp.sum(self.kernel**2))

    column_squares = row_squares
