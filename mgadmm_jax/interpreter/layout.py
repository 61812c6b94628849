"""Rules for primitives that only arrange entries."""

import math
import operator
from typing import Any

import numpy as np

from .rules import Kernel, Types, rule

# Up to this size a copy is quicker to make than a broadcast view.
LARGEST_COPY = 4096


@rule("broadcast_in_dim")
def _broadcast(types: Types, shape: tuple, broadcast_dimensions: tuple) -> Kernel | None:
    if len(types.inputs) > 1 or list(broadcast_dimensions) != sorted(broadcast_dimensions):
        return None
    sizes, dtype = dict(zip(broadcast_dimensions, types.first.shape, strict=True)), types.dtype
    thin = tuple(sizes.get(axis, 1) for axis in range(len(shape)))
    if thin == shape:
        return _reshaped(types)
    if math.prod(shape) > LARGEST_COPY:
        return lambda x: np.broadcast_to(x.reshape(thin), shape)

    def copied(x: Any) -> np.ndarray:
        whole = np.empty(shape, dtype)
        whole[...] = x.reshape(thin) if sizes else x
        return whole

    return copied


def _reshaped(types: Types) -> Kernel:
    if types.shape:
        return operator.methodcaller("reshape", types.shape)
    return operator.itemgetter((0,) * types.first.ndim)


@rule("reshape")
def _reshape(types: Types, new_sizes: tuple, dimensions: tuple | None = None) -> Kernel:
    reshaped = _reshaped(types)
    return reshaped if dimensions is None else lambda x: reshaped(x.transpose(dimensions))


@rule("squeeze")
def _squeeze(types: Types, dimensions: tuple) -> Kernel:
    return _reshaped(types)


@rule("transpose")
def _transpose(types: Types, permutation: tuple) -> Kernel:
    return operator.methodcaller("transpose", permutation)


@rule("rev")
def _reverse(types: Types, dimensions: tuple) -> Kernel:
    steps = (-1 if axis in dimensions else 1 for axis in range(types.first.ndim))
    return operator.itemgetter(tuple(slice(None, None, step) for step in steps))


@rule("concatenate")
def _concatenate(types: Types, dimension: int) -> Kernel:
    return lambda *parts: np.concatenate(parts, dimension)


@rule("stack")
def _stack(types: Types, axis: int) -> Kernel:
    return (lambda *parts: np.stack(parts, axis)) if axis else lambda *parts: np.array(parts)


@rule("unstack")
def _unstack(types: Types, axis: int) -> Kernel:
    return (lambda x: list(np.moveaxis(x, axis, 0))) if axis else list


@rule("split")
def _split(types: Types, sizes: tuple, axis: int) -> Kernel:
    ends, before = np.cumsum(sizes).tolist(), (slice(None),) * axis
    parts = [(*before, slice(end - size, end)) for size, end in zip(sizes, ends, strict=True)]
    return lambda x: [x[part] for part in parts]


@rule("tile")
def _tile(types: Types, reps: tuple) -> Kernel:
    return lambda x: np.tile(x, reps)


@rule("slice")
def _slice(
    types: Types, start_indices: tuple, limit_indices: tuple, strides: tuple | None = None
) -> Kernel:
    steps = strides or (1,) * types.first.ndim
    return operator.itemgetter(tuple(map(slice, start_indices, limit_indices, steps)))


@rule("pad")
def _pad(types: Types, padding_config: tuple) -> Kernel:
    """A negative amount cuts entries off."""
    shape, inside, kept = [], [], []
    for (low, high, gap), size in zip(padding_config, types.shape, strict=True):
        cut = max(-low, 0)
        shape.append(size + cut + max(-high, 0))
        inside.append(slice(max(low, 0), shape[-1] - max(high, 0), gap + 1))
        kept.append(slice(cut, cut + size))

    def padded(x: Any, value: Any) -> np.ndarray:
        whole = np.empty(shape, x.dtype)
        whole[...] = value
        whole[tuple(inside)] = x
        return whole[tuple(kept)]

    return padded


@rule("iota")
def _iota(types: Types, dtype: np.dtype, shape: tuple, dimension: int) -> Kernel:
    return lambda: np.broadcast_to(np.indices(shape, dtype, sparse=True)[dimension], shape)


@rule("empty")
def _empty(types: Types, shape: tuple, dtype: np.dtype) -> Kernel:
    return lambda: np.zeros(shape, dtype)
