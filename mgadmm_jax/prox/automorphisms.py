"""Linear maps that take a cone onto itself, and can give a point's entries like sizes.

A square, a power or an exponential of a large or a small number lies far out along the edge of its
cone. No penalty for the cone as a whole suits all of its entries then. Each kind of cone has a
family of such maps. It is stated here for one cone, with its factors' logarithms as parameters.
"""

import abc

import jax.numpy as jnp
import numpy as np

from ..base.pytrees import Array, Data, epsilon, pytree
from .cones import DualCone, PackedPSDCone, SecondOrderCone
from .exponential import ExponentialCone
from .power import PowerCone
from .term import Cone

# A cone is left alone if it is out of balance by less than the first factor. A point that is far
# from the solution may mislead, so the second bounds one change.
LEAST_FACTOR = 5.0
MOST_FACTOR = 1e3


@pytree
class PairMap:
    """Each entry of the result mixes that entry of v with its partner, by their sum and difference.

    Modelling layers write a square with two equal rows, whose difference is then exactly zero.
    """

    of_sum: Array
    of_difference: Array
    partner: Array  # the partner of a partner is the entry itself

    @classmethod
    def of(cls, own: Array, other: Array, partner: Data) -> "PairMap":
        """own * v + other * v[partner]."""
        return cls((own + other) / 2, (own - other) / 2, jnp.asarray(partner, np.int32))

    def apply(self, v: Array) -> Array:
        other = v[self.partner]
        return self.of_sum * (v + other) + self.of_difference * (v - other)

    def adjoint(self, v: Array) -> Array:
        alike, unlike = self.of_sum * v, self.of_difference * v
        return (alike + alike[self.partner]) + (unlike - unlike[self.partner])


class Automorphisms(abc.ABC):
    """The maps of one kind of cone. Negated logarithms give the inverse."""

    @abc.abstractmethod
    def map(self, logs: Array) -> PairMap:
        """The map for these parameters, one for each entry."""

    @abc.abstractmethod
    def balancing(self, logs: Array, s: Array, dual: Array, floors: Array) -> Array:
        """The change in the parameters that balances a slack and a multiplier, both of size 1.

        `floors` has typical values of the two terms of s. Far below them, an entry counts as zero.
        """


def automorphisms_of(cone: Cone) -> Automorphisms | None:
    """A cone's family of automorphisms. None if it is polyhedral, or has no known family."""
    match cone:
        case SecondOrderCone():
            return _Boosts()
        case ExponentialCone():
            return _Shears()
        case PackedPSDCone():
            return _Congruences(cone.order)
        case PowerCone(exponent) | DualCone(PowerCone(exponent)):
            return _Tilts(exponent)
        case DualCone(ExponentialCone()):
            return _DualShears()
    return None


def _change(top: Array, bottom: Array, power: float) -> Array:
    """The logarithm of (top / bottom)^power within the bounds, and zero where that is small."""
    tiny, most = epsilon(top), float(np.log(MOST_FACTOR))
    found = power * jnp.log((jnp.maximum(top, 0) + tiny) / (jnp.maximum(bottom, 0) + tiny))
    return jnp.where(abs(found) > float(np.log(LEAST_FACTOR)), jnp.clip(found, -most, most), 0)


class _Boosts(Automorphisms):
    """(t + u, t - u) -> (k (t + u), (t - u) / k), for the one entry u whose parameter is log k."""

    def map(self, logs: Array) -> PairMap:
        index, chosen = jnp.arange(len(logs)), jnp.argmax(abs(logs))
        paired = (index == 0) | (index == chosen)
        k = jnp.where(paired, jnp.exp(jnp.sum(logs)), 1)
        return PairMap(
            k / 2, 1 / (2 * k), jnp.where(paired, chosen - index, index).astype(np.int32)
        )

    def balancing(self, logs: Array, s: Array, dual: Array, floors: Array) -> Array:
        if len(s) < 3:
            return jnp.zeros_like(s)
        index = jnp.arange(len(s))
        both = jnp.where(index == 0, s + dual, s - dual)  # They point the same way.
        # A cone keeps the entry that it has, and otherwise takes the one that is nearest to t.
        chosen = index == jnp.argmax(jnp.where(logs != 0, jnp.inf, (index > 0) * abs(both)))
        below, above = (jnp.sum(abs(floors[:, :1] + sign * floors), axis=0) for sign in (-1, 1))
        change = _change(both[0] - both + below, both[0] + both + above, 0.5)
        return jnp.where(chosen & (index > 0), change, 0)


class _Shears(Automorphisms):
    """(r, s, t) -> (r - s log k, s, t / k)."""

    def map(self, logs: Array) -> PairMap:
        own = jnp.exp(-logs * np.array([0, 0, 1], np.int8))
        return PairMap.of(own, -logs * np.array([1, 0, 0], np.int8), [1, 0, 2])

    def balancing(self, logs: Array, s: Array, dual: Array, floors: Array) -> Array:
        s += jnp.sum(abs(floors), axis=0)
        return _change(s[2] - dual[0], s[1] + dual[2], 1.0) + jnp.zeros_like(s)


class _DualShears(Automorphisms):
    """The inverse transposes of the shears, with the slack and the multiplier trading places."""

    def map(self, logs: Array) -> PairMap:
        own = jnp.exp(logs * np.array([0, 0, 1], np.int8))
        return PairMap.of(own, logs * np.array([0, 1, 0], np.int8), [1, 0, 2])

    def balancing(self, logs: Array, s: Array, dual: Array, floors: Array) -> Array:
        return _Shears().balancing(logs, dual, s, floors)


class _Diagonal(Automorphisms):
    def map(self, logs: Array) -> PairMap:
        return PairMap.of(jnp.exp(logs), jnp.zeros_like(logs), np.arange(len(logs)))


class _Congruences(_Diagonal):
    """S -> D S D for a diagonal D."""

    def __init__(self, order: int) -> None:
        self.rows, self.columns = np.triu_indices(order)

    def balancing(self, logs: Array, s: Array, dual: Array, floors: Array) -> Array:
        diagonal = (abs(s) + jnp.sum(abs(floors), axis=0))[self.rows == self.columns]
        change = jnp.where(diagonal > 0, _change(jnp.median(diagonal), diagonal, 0.5), 0)
        return change[self.rows] + change[self.columns]


class _Tilts(_Diagonal):
    """(x, y, z) -> (k^(1 - a) x, k^-a y, z), for a power cone and for its dual."""

    def __init__(self, exponent: Data) -> None:
        self.exponent = exponent

    def balancing(self, logs: Array, s: Array, dual: Array, floors: Array) -> Array:
        s, a = s + jnp.sum(abs(floors), axis=0), self.exponent
        return _change(s[1] + dual[0], s[0] + dual[1], 1.0) * jnp.stack([1 - a, -a, 0 * a])
