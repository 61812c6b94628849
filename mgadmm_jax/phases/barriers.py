"""Boxes and l1 terms of an array s, as an interior-point method sees them.

Each entry has two pairs of a slack and a multiplier, both positive, whose products are driven to
zero. Eliminating them from Newton's equations leaves dz = weights * ds + offset, for the term's
multiplier z.
"""

import abc

import jax.numpy as jnp

from ..base.pytrees import Array, Data, pytree, ratio
from ..prox.norms import L1
from ..prox.term import ProxTerm


@pytree
class Pairs:
    """A point or a step. The first axis of the pairs has the lower side and the upper."""

    slacks: Array
    multipliers: Array
    free: Array  # the multiplier of an equation


class Barrier(abc.ABC):
    """`metric` is the weight of each entry in the scaled problem."""

    metric: Array

    @property
    @abc.abstractmethod
    def present(self) -> Array:
        """Which pairs exist."""

    @abc.abstractmethod
    def start(self, s: Array, z: Array, primal: Array, dual: Array) -> Pairs:
        """Well inside, for scaled entries of s and z that have these typical sizes."""

    @abc.abstractmethod
    def multiplier(self, at: Pairs) -> Array:
        """z."""

    @abc.abstractmethod
    def weights(self, at: Pairs, give: Array) -> Array:
        """dz / ds. No weight exceeds the metric over `give`."""

    @abc.abstractmethod
    def step(self, at: Pairs, s: Array, ds: Array, wanted: Array, give: Array) -> Pairs:
        """The step that goes with ds, and changes the products by `wanted` to first order."""


def barrier_of(
    term: ProxTerm, like: Array, metric: Array, shift: Data = 0, factor: Data = 1
) -> Barrier | None:
    """For s -> term((s - shift) / factor), or None if the term is of another kind."""
    ones = jnp.ones_like(like)
    if isinstance(term, L1):
        return _Kink(shift * ones, term.weight / abs(factor) * ones, metric * ones)
    if (bounds := term.bounds(like)) is None:
        return None
    first, second = (shift + factor * bound * ones for bound in bounds)
    return Interval(jnp.minimum(first, second), jnp.maximum(first, second), metric * ones)


@pytree
class Interval(Barrier):
    """The slacks are s - lower and upper - s."""

    lower: Array
    upper: Array
    metric: Array

    @property
    def present(self) -> Array:
        return jnp.isfinite(jnp.stack([self.lower, self.upper])) & (self.lower < self.upper)

    def start(self, s: Array, z: Array, primal: Array, dual: Array) -> Pairs:
        root = jnp.sqrt(self.metric)
        slacks = jnp.maximum(self._distances(s), 0) + primal / root
        multipliers = jnp.maximum(jnp.stack([-z, z]), 0) + primal * dual / slacks
        equal = self.lower == self.upper
        return Pairs(slacks, jnp.where(self.present, multipliers, 0), jnp.where(equal, z, 0))

    def multiplier(self, at: Pairs) -> Array:
        return at.multipliers[1] - at.multipliers[0] + at.free

    def weights(self, at: Pairs, give: Array) -> Array:
        sides = at.multipliers / (at.slacks + give / self.metric * at.multipliers)
        return jnp.where(self.lower == self.upper, self.metric / give, sides[0] + sides[1])

    def step(self, at: Pairs, s: Array, ds: Array, wanted: Array, give: Array) -> Pairs:
        give, behind = give / self.metric, self._distances(s) - at.slacks + jnp.stack([ds, -ds])
        multipliers = (wanted - at.multipliers * behind) / (at.slacks + give * at.multipliers)
        changes = (
            jnp.where(self.present, part, 0) for part in (behind + give * multipliers, multipliers)
        )
        return Pairs(*changes, jnp.where(self.lower == self.upper, (s - self.lower + ds) / give, 0))  # type: ignore[call-arg]

    def _distances(self, s: Array) -> Array:
        return jnp.where(self.present, jnp.stack([s - self.lower, self.upper - s]), 1)


@pytree
class _Kink(Barrier):
    """weight |s - centre|. Its negative and positive parts are paired with weight +- z."""

    centre: Array
    weight: Array
    metric: Array

    @property
    def present(self) -> Array:
        return jnp.stack([self.weight > 0] * 2)

    def start(self, s: Array, z: Array, primal: Array, dual: Array) -> Pairs:
        parts = jnp.maximum(jnp.stack([self.centre - s, s - self.centre]), 0)
        multipliers = jnp.stack([self.weight + z / 2, self.weight - z / 2])
        return Pairs(parts + primal / jnp.sqrt(self.metric), multipliers, jnp.zeros_like(s))

    def multiplier(self, at: Pairs) -> Array:
        return (at.multipliers[0] - at.multipliers[1]) / 2

    def weights(self, at: Pairs, give: Array) -> Array:
        sides = ratio(at.slacks, at.multipliers)
        return jnp.where(self.weight > 0, 1 / (sides[0] + sides[1] + give / self.metric), 0)

    def step(self, at: Pairs, s: Array, ds: Array, wanted: Array, give: Array) -> Pairs:
        unmoved = at.slacks + ratio(wanted, at.multipliers)
        z = self.weights(at, give) * (s - self.centre - unmoved[1] + unmoved[0] + ds)
        multipliers = jnp.stack([z, -z])
        return Pairs(ratio(wanted - at.slacks * multipliers, at.multipliers), multipliers, 0 * z)
