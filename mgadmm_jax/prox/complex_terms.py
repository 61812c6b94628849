"""Terms of complex arrays, whose real and imaginary parts lie along a last axis."""

from typing import Any

import jax
import jax.numpy as jnp

from ..base.arrays import as_pairs, from_pairs
from ..base.pytrees import Array, Shape, pytree, ratio, safe_sqrt
from ..base.reader import Reader
from .custom import Custom
from .spectral import NegLogDet, NuclearNorm, PositiveDefinite, PSDCone
from .term import ProxTerm, Reduction
from .wrappers import Scaled, Transformed


def read_on_complex(reader: Reader, name: str, term: ProxTerm, shape: Shape) -> ProxTerm:
    """Read a term of a complex array of this shape."""
    if term.absolute:
        return OfModuli(term.checked(reader, name, shape))
    if isinstance(term, Scaled):
        return term.with_read(
            reader, name, lambda own: read_on_complex(reader, own, term.term, shape)
        )
    if isinstance(term, NuclearNorm | PSDCone | PositiveDefinite | NegLogDet):
        return Embedded(term.checked(reader, name, shape))
    if not isinstance(term, Custom):
        raise TypeError(f"{name} has no meaning for complex numbers; apply it to .of(jnp.real)")
    in_pairs = Custom(
        lambda x: term.fn(from_pairs(x)), lambda v, t: as_pairs(term.prox_fn(from_pairs(v), t))
    )
    return in_pairs.checked(reader, name, (*shape, 2))


@pytree
class OfModuli(Transformed):
    """An absolute term of the moduli. Its prox keeps the phases."""

    term: Any

    def _inward(self, x: Array) -> Array:
        return safe_sqrt(x[..., 0] ** 2 + x[..., 1] ** 2)

    def _outward(self, found: Array, x: Array) -> Array:
        return x * ratio(found, self._inward(x))[..., None]

    def kernel(self, v: Array, step: Array) -> Array:
        moduli = self.term.kernel(self._inward(v), step[..., 0] if step.ndim else step)
        return self._outward(moduli, v)

    def supported_metric(self, weights: Array, reduce: Reduction) -> Array:
        if not weights.ndim:
            return weights
        shared = jax.vmap(reduce)(weights.reshape(-1, 2)).reshape(weights.shape[:-1])
        even = self.term.supported_metric(shared, reduce)
        return jnp.broadcast_to(even[..., None], weights.shape) if even.ndim else even


@pytree
class Embedded(Transformed):
    """A spectral term, by the real matrix [[Re, -Im], [Im, Re]], which has each value twice."""

    term: Any

    copies = 2

    def _inward(self, x: Array) -> Array:
        real, imaginary = x[..., 0], x[..., 1]
        return jnp.block([[real, -imaginary], [imaginary, real]])

    def _outward(self, found: Array, x: Array) -> Array:
        return jnp.stack(jnp.split(found[:, : x.shape[1]], 2), axis=-1)

    def kernel(self, v: Array, step: Array) -> Array:
        return self._outward(self.term.kernel(self._inward(v), jnp.mean(step)), v)

    def decompositions(self, shape: Shape) -> list[tuple[int, int]]:
        return self.term.decompositions((2 * shape[0], 2 * shape[1]))
