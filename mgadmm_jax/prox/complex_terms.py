"""Terms of complex arrays, whose real and imaginary parts lie along a last axis."""

from typing import Any

import jax
import jax.numpy as jnp

from ..base.arrays import as_pairs, from_pairs
from ..base.pytrees import Array, Data, Shape, pytree, ratio, safe_sqrt
from ..base.reader import Reader
from .custom import Custom
from .spectral import NegLogDet, NuclearNorm, PositiveDefinite, PSDCone
from .term import ProxTerm, Reduction
from .wrappers import Scaled


def read_on_complex(reader: Reader, name: str, term: ProxTerm, shape: Shape) -> ProxTerm:
    """Read a term of a complex array of this shape."""
    if term.absolute:
        return OfModuli(term.checked(reader, name, shape))
    if isinstance(term, Scaled):
        return Scaled(_Unread(term.term), term.factors, term.label).checked(reader, name, shape)
    if isinstance(term, NuclearNorm | PSDCone | PositiveDefinite | NegLogDet):
        return Embedded(term.checked(reader, name, shape))
    if not isinstance(term, Custom):
        raise TypeError(f"{name} has no meaning for complex numbers; apply it to .of(jnp.real)")
    in_pairs = Custom(
        lambda x: term.fn(from_pairs(x)), lambda v, t: as_pairs(term.prox_fn(from_pairs(v), t))
    )
    return in_pairs.checked(reader, name, (*shape, 2))


@pytree
class _Unread:
    term: ProxTerm

    def checked(self, reader: Reader, name: str, shape: Shape) -> ProxTerm:
        return read_on_complex(reader, name, self.term, shape)


def _moduli(pairs: Array) -> Array:
    return safe_sqrt(pairs[..., 0] ** 2 + pairs[..., 1] ** 2)


def _with_moduli(pairs: Array, moduli: Array) -> Array:
    return pairs * ratio(moduli, _moduli(pairs))[..., None]


@pytree
class OfModuli(ProxTerm):
    """An absolute term of the moduli. Its prox keeps the phases."""

    term: Any
    finite = property(lambda self: self.term.finite)

    def kernel(self, v: Array, step: Array) -> Array:
        return _with_moduli(v, self.term.kernel(_moduli(v), step[..., 0] if step.ndim else step))

    def value(self, x: Array) -> Array:
        return self.term.value(_moduli(x))

    def contains(self, x: Array) -> Data:
        return self.term.contains(_moduli(x))

    def supported_metric(self, weights: Array, reduce: Reduction) -> Array:
        if not weights.ndim:
            return weights
        shared = jax.vmap(reduce)(weights.reshape(-1, 2)).reshape(weights.shape[:-1])
        even = self.term.supported_metric(shared, reduce)
        return jnp.broadcast_to(even[..., None], weights.shape) if even.ndim else even

    def domain_support(self, direction: Array) -> tuple[Array, Data]:
        nearest, support = self.term.domain_support(_moduli(direction))
        return _with_moduli(direction, nearest), support

    def recession(self, direction: Array) -> tuple[Array, Data]:
        nearest, slope = self.term.recession(_moduli(direction))
        return _with_moduli(direction, nearest), slope


def _embed(pairs: Array) -> Array:
    real, imaginary = pairs[..., 0], pairs[..., 1]
    return jnp.block([[real, -imaginary], [imaginary, real]])


def _extract(matrix: Array) -> Array:
    return jnp.stack(jnp.split(matrix[:, : matrix.shape[1] // 2], 2), axis=-1)


@pytree
class Embedded(ProxTerm):
    """A spectral term, by the real matrix [[Re, -Im], [Im, Re]], which has each value twice."""

    term: Any
    finite = property(lambda self: self.term.finite)

    def kernel(self, v: Array, step: Array) -> Array:
        return _extract(self.term.kernel(_embed(v), jnp.mean(step)))

    def value(self, x: Array) -> Array:
        return self.term.value(_embed(x)) / 2

    def contains(self, x: Array) -> Data:
        return self.term.contains(_embed(x))

    def cost(self, x: Array, subgradient: Array) -> Array:
        return self.term.cost(_embed(x), _embed(subgradient)) / 2

    def decompositions(self, shape: Shape) -> list[tuple[int, int]]:
        return self.term.decompositions((2 * shape[0], 2 * shape[1]))

    def domain_support(self, direction: Array) -> tuple[Array, Data]:
        nearest, support = self.term.domain_support(_embed(direction))
        return _extract(nearest), support / 2

    def recession(self, direction: Array) -> tuple[Array, Data]:
        nearest, slope = self.term.recession(_embed(direction))
        return _extract(nearest), slope / 2
