"""Rules for primitives whose indices are data."""

import functools
import math
from typing import Any

import numpy as np

from .rules import Kernel, Rule, Staged, Types, rule


def _window(starts: tuple, sizes: tuple, shape: tuple) -> tuple[slice, ...]:
    """XLA moves a window until it fits."""
    parts = zip(starts, sizes, shape, strict=True)
    firsts = [(min(max(int(start), 0), length - size), size) for start, size, length in parts]
    return tuple(slice(first, first + size) for first, size in firsts)


@rule("dynamic_slice")
def _dynamic_slice(types: Types, slice_sizes: tuple) -> Kernel:
    return lambda x, *starts: x[_window(starts, slice_sizes, x.shape)]


@rule("dynamic_update_slice")
def _dynamic_update(types: Types) -> Kernel:
    def updated(x: Any, part: Any, *starts: Any) -> np.ndarray:
        whole = np.array(x)
        whole[_window(starts, part.shape, x.shape)] = part
        return whole

    return updated


def _positions(
    indices: np.ndarray,
    *,
    operand: tuple[int, ...],
    moved: tuple[int, ...],
    sizes: tuple[int, ...],
    windows: dict[int, int],
    indexed: tuple[int, ...],
    paired: dict[int, int],
) -> tuple[np.ndarray, np.ndarray | None]:
    """The flat place in the operand of each entry that is moved, and whether its window fits.

    A gather's result and a scatter's updates have the shape `moved`. `windows` gives their axis for
    an axis of the operand, whose windows have these `sizes`. Their other axes are those of
    `indices`. The last of those holds the starts along the `indexed` axes, and `paired` gives the
    one that runs along with a batch axis of the operand. The second result is None if all fit.
    """
    others = [axis for axis in range(len(moved)) if axis not in windows.values()]
    grid = np.indices(moved, np.intp, sparse=True) if windows or paired else ()
    thin = [size if axis in others else 1 for axis, size in enumerate(moved)]
    flat, fits = np.zeros((1,) * len(moved), np.intp), np.True_
    for axis, (length, size) in enumerate(zip(operand, sizes, strict=True)):
        flat = flat * length
        if axis in indexed:
            start = indices[..., indexed.index(axis)].reshape(thin).astype(np.intp)
            nearest = np.minimum(np.maximum(start, 0), length - size)
            flat, fits = flat + nearest, fits & (nearest == start)
        if axis in windows or axis in paired:
            flat = flat + grid[windows[axis] if axis in windows else others[paired[axis]]]
    flat = flat if flat.shape == moved else np.broadcast_to(flat, moved)
    return flat, None if fits.all() else np.broadcast_to(fits, moved)


@rule("gather")
def _gather(
    types: Types, dimension_numbers: Any, slice_sizes: tuple, mode: Any, fill_value: Any = None
) -> Kernel | Staged | None:
    numbers, fills = dimension_numbers, mode.name == "FILL_OR_DROP"
    if not math.prod(types.shape):
        return lambda *_: np.zeros(types.shape, types.dtype)
    if mode.name == "ONE_HOT" or not types.first.size:
        return None
    single = *numbers.collapsed_slice_dims, *numbers.operand_batching_dims
    sliced = [axis for axis in range(types.first.ndim) if axis not in single]
    batch = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    positions = functools.partial(
        _positions,
        operand=types.first.shape,
        moved=types.shape,
        sizes=tuple(size or 1 for size in slice_sizes),
        windows=dict(zip(sliced, numbers.offset_dims, strict=True)),
        indexed=tuple(numbers.start_index_map),
        paired=dict(batch),
    )

    def gathered(places: tuple, x: Any) -> Any:
        flat, fits = places
        found = x.ravel().take(flat)
        return (
            np.where(fits, found, x.dtype.type(fill_value)) if fills and fits is not None else found
        )

    return Staged((1,), positions, gathered)


def _scatter(combine: np.ufunc | None) -> Rule:
    def scatter(
        types: Types, dimension_numbers: Any, mode: Any, update_jaxpr: Any = None, **rest: Any
    ) -> Kernel | Staged | None:
        numbers, moved = dimension_numbers, types.inputs[2].shape
        if not math.prod(types.shape):
            return lambda x, *_: x
        if set(rest) - {"update_consts"}:
            return None
        if combine is None and update_jaxpr and update_jaxpr.outvars != update_jaxpr.invars[1:]:
            return None  # It is `.at[].apply`, and not `.at[].set`.
        single = *numbers.inserted_window_dims, *numbers.operand_batching_dims
        sliced = [axis for axis in range(len(types.shape)) if axis not in single]
        windows = dict(zip(sliced, numbers.update_window_dims, strict=True))
        batch = numbers.operand_batching_dims, numbers.scatter_indices_batching_dims
        positions = functools.partial(
            _positions,
            operand=types.shape,
            moved=moved,
            sizes=tuple(moved[windows[k]] if k in windows else 1 for k in range(len(types.shape))),
            windows=windows,
            indexed=tuple(numbers.scatter_dims_to_operand_dims),
            paired=dict(zip(*batch, strict=True)),
        )

        def scattered(places: tuple, x: Any, updates: Any) -> np.ndarray:
            (flat, fits), whole = places, x.flatten()
            if fits is not None and mode.name != "CLIP":
                flat, updates = flat[fits], updates[fits]
            if combine is None:
                whole[flat.ravel()] = updates.ravel()
            else:
                combine.at(whole, flat.ravel(), updates.ravel())
            return whole.reshape(x.shape)

        return Staged((1,), positions, scattered)

    return scatter


for _name, _combine in {
    "scatter": None,
    "scatter-add": np.add,
    "scatter-sub": np.subtract,
    "scatter-mul": np.multiply,
    "scatter-min": np.minimum,
    "scatter-max": np.maximum,
}.items():
    rule(_name)(_scatter(_combine))
