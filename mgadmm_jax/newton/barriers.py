"""Boxes and kinks of an array s, as an interior-point method sees them.

Each entry has two pairs of a slack and a multiplier, both positive, whose products are driven to
zero. Eliminating them from Newton's equations leaves dz = weights * ds + offset, for the term's
multiplier z.
"""

import abc

import jax.numpy as jnp

from ..base.pytrees import Array, Data, pytree, ratio
from ..prox.term import ProxTerm


@pytree
class Pairs:
    """A point or a step. The first axis of the pairs has the lower side and the upper."""

    slacks: Array
    multipliers: Array
    free: Array  # the multiplier of an equation, or the tilt of a kink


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
    def weights(self, at: Pairs, delta: Array) -> Array:
        """dz / ds. No weight exceeds the metric over the regularisation `delta`."""

    @abc.abstractmethod
    def step(self, at: Pairs, s: Array, ds: Array, wanted: Array, delta: Array) -> Pairs:
        """The step that goes with ds, and changes the products by `wanted` to first order."""


def barrier_of(
    term: ProxTerm, like: Array, metric: Array, shift: Data = 0, factor: Data = 1
) -> Barrier | None:
    """The barrier of s -> term((s - shift) / factor), or None if the term is of another kind."""
    ones, breakpoints = jnp.ones_like(like), term.breakpoints(like)
    if breakpoints is None:
        return None
    kink = interval = None
    if breakpoints.kink is not None:
        centre, left, right = (part * ones for part in breakpoints.kink)
        weight, tilt = (right - left) / abs(2 * factor), (right + left) / (2 * factor)
        kink = _Kink(shift + factor * centre, weight, tilt, metric * ones)
    if breakpoints.bounds is not None:
        first, second = (shift + factor * bound * ones for bound in breakpoints.bounds)
        interval = Interval(jnp.minimum(first, second), jnp.maximum(first, second), metric * ones)
    return _Both(kink, interval) if kink and interval else kink or interval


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

    def weights(self, at: Pairs, delta: Array) -> Array:
        sides = at.multipliers / (at.slacks + delta / self.metric * at.multipliers)
        return jnp.where(self.lower == self.upper, self.metric / delta, sides[0] + sides[1])

    def step(self, at: Pairs, s: Array, ds: Array, wanted: Array, delta: Array) -> Pairs:
        delta, behind = delta / self.metric, self._distances(s) - at.slacks + jnp.stack([ds, -ds])
        multipliers = (wanted - at.multipliers * behind) / (at.slacks + delta * at.multipliers)
        changes = (
            jnp.where(self.present, part, 0) for part in (behind + delta * multipliers, multipliers)
        )
        return Pairs(
            *changes, jnp.where(self.lower == self.upper, (s - self.lower + ds) / delta, 0)
        )  # type: ignore[call-arg]

    def _distances(self, s: Array) -> Array:
        return jnp.where(self.present, jnp.stack([s - self.lower, self.upper - s]), 1)


@pytree
class _Kink(Barrier):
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


@pytree
class _Both(Barrier):
    """The sum of a kink and an interval, with four pairs for each entry."""

    kink: _Kink
    interval: Interval

    @property
    def metric(self) -> Array:  # type: ignore[override]
        return self.kink.metric

    @property
    def present(self) -> Array:
        return jnp.concatenate([self.kink.present, self.interval.present])

    def start(self, s: Array, z: Array, primal: Array, dual: Array) -> Pairs:
        first = self.kink.start(s, z, primal, dual)
        return _joined(first, self.interval.start(s, z - self.kink.multiplier(first), primal, dual))

    def multiplier(self, at: Pairs) -> Array:
        first, second = _halves(at)
        return self.kink.multiplier(first) + self.interval.multiplier(second)

    def weights(self, at: Pairs, delta: Array) -> Array:
        first, second = _halves(at)
        return self.kink.weights(first, delta) + self.interval.weights(second, delta)

    def step(self, at: Pairs, s: Array, ds: Array, wanted: Array, delta: Array) -> Pairs:
        first, second = _halves(at)
        return _joined(
            self.kink.step(first, s, ds, wanted[:2], delta),
            self.interval.step(second, s, ds, wanted[2:], delta),
        )


def _halves(at: Pairs) -> tuple[Pairs, Pairs]:
    return (
        Pairs(at.slacks[:2], at.multipliers[:2], at.free),
        Pairs(at.slacks[2:], at.multipliers[2:], jnp.zeros_like(at.free)),
    )


def _joined(first: Pairs, second: Pairs) -> Pairs:
    return Pairs(
        jnp.concatenate([first.slacks, second.slacks]),
        jnp.concatenate([first.multipliers, second.multipliers]),
        first.free + second.free,
    )
