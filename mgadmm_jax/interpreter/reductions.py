"""Rules for primitives that combine or order the entries along an axis."""

import math
from typing import Any

import numpy as np

from .rules import Kernel, Rule, Types, rule

_UFUNCS: dict[str, np.ufunc] = {
    "add": np.add,
    "mul": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
}
# NumPy combines entries one by one, and XLA in a tree. Beyond this many, float32 would show that.
LONGEST_IN_ORDER = 256


def _accumulator(types: Types, axes: tuple) -> np.dtype:
    count, dtype = math.prod(types.first.shape[axis] for axis in axes), types.dtype
    is_long = dtype.kind in "fc" and count > LONGEST_IN_ORDER
    return np.promote_types(dtype, np.float64) if is_long else dtype


def _extreme(dtype: np.dtype, largest: bool) -> Any:
    if dtype.kind in "iu":
        return np.iinfo(dtype).max if largest else np.iinfo(dtype).min
    return largest if dtype.kind == "b" else np.inf if largest else -np.inf


def _reduction(ufunc: np.ufunc) -> Rule:
    def reduction(types: Types, axes: tuple) -> Kernel | None:
        dtype, reduce = types.dtype, ufunc.reduce
        if ufunc not in (np.maximum, np.minimum):
            if (wide := _accumulator(types, axes)) != dtype:
                return lambda x: reduce(x, axes, wide).astype(dtype)
            return lambda x: reduce(x, axes, dtype)
        empty = _extreme(dtype, largest=ufunc is np.minimum)
        return None if dtype.kind == "c" else lambda x: reduce(x, axes, dtype, initial=empty)

    return reduction


def _cumulative(ufunc: np.ufunc) -> Rule:
    def cumulative(types: Types, axis: int, reverse: bool) -> Kernel:
        dtype, wide = types.dtype, _accumulator(types, (axis,))
        order = (*[slice(None)] * axis, slice(None, None, -1 if reverse else 1))
        return lambda x: ufunc.accumulate(x[order], axis, wide)[order].astype(dtype, copy=False)

    return cumulative


def _extremum(find: Kernel) -> Rule:
    return lambda types, axes, index_dtype: lambda x: find(x, *axes).astype(types.dtype)


for _name, _ufunc in _UFUNCS.items():
    _word = {"add": "sum", "mul": "prod"}.get(_name, _name)
    rule(f"reduce_{_word}")(_reduction(_ufunc))
    if _name not in ("and", "or"):
        rule(f"cum{_word}")(_cumulative(_ufunc))
rule("cumlogsumexp")(_cumulative(np.logaddexp))
rule("argmax")(_extremum(np.argmax))
rule("argmin")(_extremum(np.argmin))


@rule("sort")
def _sort(types: Types, dimension: int, is_stable: bool, num_keys: int) -> Kernel | None:
    def ordered(*arrays: np.ndarray) -> list[np.ndarray]:
        if len(arrays) == 1:
            return [np.sort(arrays[0], dimension, kind="stable")]
        order = np.lexsort(arrays[:num_keys][::-1], dimension)
        return [np.take_along_axis(array, order, dimension) for array in arrays]

    return None if any(own.dtype.kind == "c" for own in types.inputs) else ordered
