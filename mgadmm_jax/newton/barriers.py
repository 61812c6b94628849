"""Boxes and kinks of an array s, as an interior-point method sees them.

Each entry has two pairs of a slack and a multiplier, both positive, whose products are driven to
zero. Eliminating them from Newton's equations leaves dz = weights * ds + offset, for the term's
multiplier z.
"""

import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp

from ..base.pytrees import Array, Data, pytree, ratio, total
from ..prox.term import ProxTerm


@pytree
class Pairs:
    """A point or a step. The first axis of the pairs has the lower side and the upper."""

    slacks: Array
    multipliers: Array
    free: Array  # the multiplier of an equation, or the tilt of a kink


@dataclasses.dataclass(frozen=True)
class Barrier:
    """A kink, an interval or their sum. The pairs of the parts follow each other."""

    parts: "list[_Kink | _Interval]"

    @property
    def present(self) -> Array:
        """Which pairs exist."""
        return jnp.concatenate([part.present for part in self.parts])

    def start(self, s: Array, z: Array, primal: Array, dual: Array) -> Pairs:
        """Well inside, for scaled entries of s and z that have these typical sizes."""
        found = []
        for part in self.parts:
            found.append(part.start(s, z, primal, dual))
            z -= part.multiplier(found[-1])
        return _joined(found)

    def multiplier(self, at: Pairs) -> Array:
        """z."""
        return total(part.multiplier(own) for part, own in self._split(at))

    def weights(self, at: Pairs, delta: Array) -> Array:
        """dz / ds. No weight exceeds the entry's `metric` over the regularisation `delta`."""
        return total(part.weights(own, delta) for part, own in self._split(at))

    def step(self, at: Pairs, s: Array, ds: Array, wanted: Array, delta: Array) -> Pairs:
        """The step that goes with ds, and changes the products by `wanted` to first order."""
        pairs = zip(self._split(at), jnp.split(wanted, len(self.parts)), strict=True)
        return _joined([part.step(own, s, ds, goal, delta) for (part, own), goal in pairs])

    def _split(self, at: Pairs) -> Iterator[tuple["_Kink | _Interval", Pairs]]:
        for k, part in enumerate(self.parts):
            own, free = slice(2 * k, 2 * k + 2), jnp.zeros_like(at.free) if k else at.free
            yield part, Pairs(at.slacks[own], at.multipliers[own], free)


def _joined(parts: list[Pairs]) -> Pairs:
    slacks, multipliers, free = zip(*map(jax.tree.leaves, parts), strict=True)
    return Pairs(jnp.concatenate(slacks), jnp.concatenate(multipliers), total(free))


def barrier_of(term: ProxTerm, shift: Array, factor: Data, metric: Array) -> Barrier:
    """That of s -> term((s - shift) / factor). `metric` weighs each entry of the scaled problem."""
    ones, breakpoints = jnp.ones_like(shift), term.breakpoints(shift)
    assert breakpoints is not None
    parts: list[_Kink | _Interval] = []
    if breakpoints.kink is not None:
        centre, left, right = (part * ones for part in breakpoints.kink)
        weight, tilt = (right - left) / abs(2 * factor), (right + left) / (2 * factor)
        parts.append(_Kink(shift + factor * centre, weight, tilt, metric))
    if breakpoints.bounds is not None:
        first, second = (shift + factor * bound * ones for bound in breakpoints.bounds)
        parts.append(_Interval(jnp.minimum(first, second), jnp.maximum(first, second), metric))
    return Barrier(parts)


@pytree
class _Interval:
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

    def weights(self, at: Pairs, delta: Array) -> Array:
        sides = at.multipliers / (at.slacks + delta / self.metric * at.multipliers)
        return jnp.where(self.lower == self.upper, self.metric / delta, sides[0] + sides[1])

    def step(self, at: Pairs, s: Array, ds: Array, wanted: Array, delta: Array) -> Pairs:
        delta, behind = delta / self.metric, self._distances(s) - at.slacks + jnp.stack([ds, -ds])
        multipliers = (wanted - at.multipliers * behind) / (at.slacks + delta * at.multipliers)
        slacks = jnp.where(self.present, behind + delta * multipliers, 0)
        free = jnp.where(self.lower == self.upper, (s - self.lower + ds) / delta, 0)
        return Pairs(slacks, jnp.where(self.present, multipliers, 0), free)

    def _distances(self, s: Array) -> Array:
        return jnp.where(self.present, jnp.stack([s - self.lower, self.upper - s]), 1)


@pytree
class _Kink:
    """weight |s - centre| + tilt s. The two parts of s - centre are paired with weight +- z."""

    centre: Array
    weight: Array
    tilt: Array
    metric: Array

    @property
    def present(self) -> Array:
        return jnp.stack([self.weight > 0] * 2)

    def start(self, s: Array, z: Array, primal: Array, dual: Array) -> Pairs:
        parts = jnp.maximum(jnp.stack([self.centre - s, s - self.centre]), 0)
        z = jnp.clip(z - self.tilt, -self.weight, self.weight)
        multipliers = jnp.stack([self.weight + z / 2, self.weight - z / 2])
        return Pairs(parts + primal / jnp.sqrt(self.metric), multipliers, self.tilt)

    def multiplier(self, at: Pairs) -> Array:
        return (at.multipliers[0] - at.multipliers[1]) / 2 + at.free

    def weights(self, at: Pairs, delta: Array) -> Array:
        sides = ratio(at.slacks, at.multipliers)
        return jnp.where(self.weight > 0, 1 / (sides[0] + sides[1] + delta / self.metric), 0)

    def step(self, at: Pairs, s: Array, ds: Array, wanted: Array, delta: Array) -> Pairs:
        unmoved = at.slacks + ratio(wanted, at.multipliers)
        z = self.weights(at, delta) * (s - self.centre - unmoved[1] + unmoved[0] + ds)
        multipliers = jnp.stack([z, -z])
        return Pairs(ratio(wanted - at.slacks * multipliers, at.multipliers), multipliers, 0 * z)
