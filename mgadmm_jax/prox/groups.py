"""Sums of norms over disjoint groups of entries."""

import dataclasses
import hashlib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import as_array, fit, is_traced, namespace
from ..base.pytrees import Array, Data, Keyed, Shape, pytree, ratio, safe_sqrt, static
from ..base.reader import Reader
from .axis_norm import AxisNorm, read_axes
from .curvature import Curvature, RankTwo, norm_curvature
from .term import Norm, ProxTerm
from .thresholds import kept_share, rising_limit, shrink


class Labels(Keyed):
    """Group labels as static structure: they survive `jit` as values, and compare by content."""

    def __init__(self, labels: Data) -> None:
        if is_traced(labels):
            raise TypeError("groups are static structure and cannot be traced; close over them")
        self.array = np.array(as_array("groups", labels))
        self._key = self.array.shape, hashlib.sha1(self.array.tobytes()).digest()

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.array, dtype)

    def __repr__(self) -> str:
        return repr(self.array)


def freeze_groups(owner: Any) -> None:
    """Turn the `groups` field of a frozen dataclass into `Labels`."""
    if owner.groups is not None and not isinstance(owner.groups, Labels):
        object.__setattr__(owner, "groups", Labels(owner.groups))


def read_order(name: str, order: Any) -> float:
    """1, 2 or infinity."""
    if order not in (1, 2, math.inf, "inf"):
        raise ValueError(f"{name} must be 1, 2 or inf, not {order!r}")
    return float(order)


def read_groups(
    reader: Reader, names: tuple[str, str], groups: Labels, weight: Data, shape: Shape
) -> tuple[np.ndarray, Data]:
    """The labels, and one weight for each group."""
    labels = fit(names[0], groups.array, shape)
    if labels.dtype == bool or not np.all((labels >= -1) & (labels == np.round(labels))):
        raise ValueError(f"{names[0]} must hold integer labels from 0 up, or -1 for no group")
    count = int(labels.max(initial=0)) + 1
    if count > max(labels.size, np.size(weight)):  # Such labels are names, and index no weights.
        names_used, labels = np.unique(np.append(labels, -1), return_inverse=True)
        count, labels = len(names_used) - 1, labels[:-1].reshape(shape) - 1
    if np.ndim(weight):
        count = max(count, np.size(weight))
    weights = reader.weight(names[1], weight, (count,))
    return labels.astype(np.int32), weights * np.ones(count, weights.dtype)


@pytree
class IndexedGroupNorm(Norm):
    """`GroupNorm` once read: the labels are data, and there is one weight for each group."""

    labels: Data
    weights: Data
    order: float = static()
    length: int | None = static(default=None)  # of every group, if they lie one after the other
    separable = absolute = True
    entrywise = property(lambda self: self.order == 1)

    def value(self, x: Array) -> Array:
        if self.order == 1:
            norms = self._sum(abs(x))
        elif self.order == 2:
            norms = safe_sqrt(self._sum(x**2))
        else:
            tops = jax.ops.segment_max(abs(x).ravel(), self.labels.ravel(), len(self.weights))
            norms = jnp.maximum(tops, 0)
        return jnp.sum(self.weights * norms)

    def kernel(self, v: Array, step: Array) -> Array:
        thresholds = step * self._spread(self.weights)
        if self.order == 1:
            return shrink(v, thresholds)
        if self.order == 2 and not step.ndim:
            return v * kept_share(self._spread(safe_sqrt(self._sum(v * v))), thresholds)
        shrunk = self._euclidean(v, thresholds) if self.order == 2 else self._clipped(v, step)
        return jnp.where(thresholds > 0, shrunk, v)

    def curvature(self, v: Array, step: Array) -> Curvature:
        if self.order != 2:
            return super().curvature(v, step)
        weights = self._spread(self.weights)
        diagonal, flat = norm_curvature(
            self.kernel(v, step), weights, step, lambda a: self._spread(self._sum(a))
        )
        groups = RankTwo(flat, jnp.zeros_like(v), jnp.asarray(self.labels), len(self.weights))
        return Curvature(diagonal, groups)

    def _euclidean(self, v: Array, thresholds: Array) -> Array:
        """x = v r / (r + threshold), where the group's norm r solves a secular equation."""

        def improve(radius: Array) -> Array:
            inverse = ratio(1, self._spread(radius) + thresholds)
            squares = jnp.where(thresholds > 0, v * inverse, 0) ** 2
            total, slope = self._sum(squares), self._sum(squares * inverse)
            following = radius + ratio(total * (safe_sqrt(total) - 1), slope)
            return jnp.where(following > 0, following, 0)

        radius = self._spread(rising_limit(improve, jnp.zeros_like(self.weights)))
        return v * ratio(radius, radius + thresholds)

    def _clipped(self, v: Array, step: Array) -> Array:
        """x clips v at the level above which the group holds its weight, measured in steps."""

        def improve(level: Array) -> Array:
            share = jnp.where(abs(v) >= self._spread(level), 1 / step, 0)
            following = ratio(self._sum(share * abs(v)) - self.weights, self._sum(share), level)
            return jnp.where(following > 0, following, 0)

        level = self._spread(rising_limit(improve, jnp.zeros_like(self.weights)))
        return jnp.where(abs(v) >= level, jnp.sign(v) * level, v)

    def _sum(self, entries: Array) -> Array:
        if self.length:
            return entries.reshape(-1, self.length).sum(axis=1)
        # Label -1 is out of range, so its entries are dropped.
        return jax.ops.segment_sum(entries.ravel(), self.labels.ravel(), len(self.weights))

    def _spread(self, per_group: Array) -> Array:
        if self.length:
            return jnp.repeat(jnp.asarray(per_group), self.length).reshape(self.labels.shape)
        return jnp.where(self.labels < 0, 0, jnp.asarray(per_group)[self.labels])


def _common_length(labels: np.ndarray, count: int) -> int | None:
    length = labels.size // count
    return length if np.array_equal(labels.ravel(), np.repeat(np.arange(count), length)) else None


@pytree
class GroupNorm(Norm):
    """sum_l weight_l |x_l|, over groups x_l of the entries of x. `norm` is 1, 2 or inf.

    With `axis`, an integer or a tuple, the groups lie along it, as in
    `jnp.linalg.norm(x, axis=axis)`, and `weight` is a scalar or has the shape of those norms.
    Otherwise `groups` has the shape of x and holds labels 0..r-1, or -1 for entries without a
    penalty. Such groups may differ in size, and `weight` is a scalar or r weights.

    >>> GroupNorm([0, 0, -1], 2.0, norm=2).prox([0.0, 4.0, 1.0], 1.0).round().tolist()
    [0.0, 2.0, 1.0]
    >>> float(GroupNorm(axis=0)([[3.0, 0.0], [4.0, 1.0]]))
    6.0
    """

    groups: Any = static(default=None)
    weight: Data = dataclasses.field(default=1.0)
    norm: Any = static(default=2)
    axis: Any = static(default=None)
    absolute = True

    def __post_init__(self) -> None:
        freeze_groups(self)

    @property
    def separable(self) -> bool:
        return self.axis is None or self.norm != 2

    def variable_shape(self) -> Shape | None:
        return None if self.groups is None else self.groups.array.shape

    def checked(self, reader: Reader, name: str, shape: Shape) -> ProxTerm:
        if (self.groups is None) == (self.axis is None):
            raise ValueError(f"{name} needs either groups or an axis")
        order = read_order(f"{name}.norm", self.norm)
        if self.axis is None:
            names = f"{name}.groups", f"{name}.weight"
            labels, weights = read_groups(reader, names, self.groups, self.weight, shape)
            return IndexedGroupNorm(labels, weights, order, _common_length(labels, len(weights)))
        axes = read_axes(f"{name}.axis", self.axis, shape)
        others = tuple(size for axis, size in enumerate(shape) if axis not in axes)
        weight = reader.weight(f"{name}.weight", self.weight, others)
        if order == 2 and not weight.ndim:
            return AxisNorm(weight, axes)
        xp = namespace(weight)
        weights = xp.broadcast_to(weight, others)
        if order == 2:
            return AxisNorm(xp.expand_dims(weights, axes), axes)
        numbers = np.expand_dims(np.arange(weights.size, dtype=np.int32).reshape(others), axes)
        return IndexedGroupNorm(numbers + np.zeros(shape, np.int32), weights.ravel(), order)

    def value(self, x: Array) -> Array:
        return self(x)

    def kernel(self, v: Array, step: Array) -> Array:
        return self.prox(v, step)
