"""Rules for primitives that act on each entry alone.

Python's operators serve where they can: on NumPy's scalars they are ten times faster than ufuncs.
"""

import operator
from typing import Any

import numpy as np
import scipy.special

from .rules import Kernel, Rule, Types, rule

_OF_ANY_NUMBER: dict[str, Kernel] = {
    "abs": abs,
    "add": operator.add,
    "add_any": operator.add,
    "and": operator.and_,
    "conj": np.conj,
    "cos": np.cos,
    "cosh": np.cosh,
    "eq": operator.eq,
    "exp": np.exp,
    "imag": np.imag,
    "log": np.log,
    "ne": operator.ne,
    "neg": operator.neg,
    "not": operator.invert,
    "or": operator.or_,
    "real": np.real,
    "sin": np.sin,
    "sinh": np.sinh,
    "sqrt": np.sqrt,
    "square": lambda x: x * x,
    "sub": operator.sub,
    "xor": operator.xor,
}
_OF_REALS: dict[str, Kernel] = {
    "acos": np.arccos,
    "acosh": np.arccosh,
    "asin": np.arcsin,
    "asinh": np.arcsinh,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "atanh": np.arctanh,
    "cbrt": np.cbrt,
    "ceil": np.ceil,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "erf": scipy.special.erf,
    "erfc": scipy.special.erfc,
    "exp2": np.exp2,
    "expm1": np.expm1,
    "floor": np.floor,
    "ge": operator.ge,
    "gt": operator.gt,
    "is_finite": np.isfinite,
    "le": operator.le,
    "lgamma": scipy.special.gammaln,
    "log1p": np.log1p,
    "log2": np.log2,
    "logistic": scipy.special.expit,
    "lt": operator.lt,
    "nextafter": np.nextafter,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "shift_left": np.left_shift,
    "tan": np.tan,
    "tanh": np.tanh,
}


def _always(kernel: Kernel, kinds: str) -> Rule:
    """SciPy would widen float16."""

    def applies(types: Types) -> bool:
        return types.first.dtype.kind in kinds and types.first.dtype != np.float16

    return lambda types, input_dtype=None: kernel if applies(types) else None


for _table, _kinds in ((_OF_ANY_NUMBER, "biufc"), (_OF_REALS, "biuf")):
    for _name, _kernel in _table.items():
        rule(_name)(_always(_kernel, _kinds))


@rule("mul")
def _multiply(types: Types, out_dtype: Any = None) -> Kernel | None:
    return operator.mul if all(own.dtype == types.dtype for own in types.inputs) else None


@rule("max")
def _maximum(types: Types) -> Kernel | None:
    if types.dtype.kind == "c":
        return None
    if not types.shape:  # Of two zeros, the positive one is the larger.
        return lambda a, b: (a or a + b) if a == b else a if a > b or a != a else b
    # NumPy gives the second of two zeros, and a scalar zero is positive as a rule.
    return np.maximum if types.first.shape else lambda a, b: np.maximum(b, a)


@rule("min")
def _minimum(types: Types) -> Kernel | None:
    if types.dtype.kind == "c":
        return None
    if not types.shape:
        return lambda a, b: a if a < b or a != a or (a == b and np.signbit(a)) else b
    return np.minimum if types.inputs[1].shape else lambda a, b: np.minimum(b, a)


@rule("sign")
def _sign(types: Types) -> Kernel | None:
    if types.dtype.kind == "f":
        return lambda x: np.copysign(np.sign(x), x)
    return None if types.dtype.kind == "c" else np.sign


@rule("div")
def _divide(types: Types) -> Kernel:
    """Integers round towards zero, and a division by zero sets all bits."""
    if types.dtype.kind in "fc":
        return operator.truediv
    all_bits: Any = ~types.dtype.type(0)
    return lambda a, b: np.where(b == 0, all_bits, (a - np.fmod(a, b)) // b)


@rule("rem")
def _remainder(types: Types) -> Kernel:
    if types.dtype.kind == "f":
        return np.fmod
    return lambda a, b: np.where(b == 0, a, np.fmod(a, b))


@rule("pow")
def _power(types: Types) -> Kernel | None:
    dtype = types.dtype
    return (lambda x, y: np.power(x, y, dtype=dtype)) if dtype.kind == "f" else None


@rule("integer_pow")
def _integer_power(types: Types, y: int) -> Kernel:
    """NumPy's own is a call of `pow` for each entry, but for squares."""

    def power(x: Any, n: int) -> Any:
        if n < 2:
            return x if n else np.ones_like(x)
        half = power(x, n // 2)
        return half * half * x if n % 2 else half * half

    return (lambda x: power(x, y)) if y >= 0 else lambda x: 1 / power(x, -y)


@rule("round")
def _round(types: Types, rounding_method: Any) -> Kernel:
    if rounding_method.name == "TO_NEAREST_EVEN":
        return np.rint
    return lambda x: np.where(abs(x - np.trunc(x)) == 0.5, np.trunc(x) + np.sign(x), np.rint(x))


@rule("complex")
def _complex(types: Types) -> Kernel:
    def joined(real: Any, imaginary: Any) -> Any:
        whole = np.empty(types.shape, types.dtype)
        whole.real, whole.imag = real, imaginary
        return whole

    return joined


@rule("shift_right_arithmetic")
def _shift_with_sign(types: Types) -> Kernel:
    return _shift_as("i", types.dtype)


@rule("shift_right_logical")
def _shift_without_sign(types: Types) -> Kernel:
    return _shift_as("u", types.dtype)


def _shift_as(kind: str, dtype: np.dtype) -> Kernel:
    other = np.dtype(f"{kind}{dtype.itemsize}")
    return (
        operator.rshift
        if other == dtype
        else lambda a, b: (a.view(other) >> b.view(other)).view(dtype)
    )


@rule("select_n")
def _select(types: Types) -> Kernel:
    if types.first.dtype != bool:
        if types.first.shape:
            return lambda which, *cases: np.choose(which, cases, mode="clip")
        return lambda which, *cases: cases[min(max(which, 0), len(cases) - 1)]
    if len(types.inputs) == 2:
        return lambda _, only: only
    if types.first.shape:
        return lambda which, no, yes: np.where(which, yes, no)
    return lambda which, no, yes: yes if which else no


@rule("convert_element_type")
def _convert(types: Types, new_dtype: np.dtype) -> Kernel:
    old, new = types.first.dtype, types.dtype
    if old.kind in "fc" and new.kind in "iu":
        return lambda x: _saturated(x.real, new)
    if old.kind == "c" and new.kind == "f":
        return lambda x: x.real.astype(new)
    if types.shape or old.kind in "iu":
        return lambda x: x.astype(new)
    return new.type


def _saturated(x: Any, dtype: np.dtype) -> Any:
    """XLA turns NaN into zero, and what is out of range into the nearest integer in range."""
    limits = np.iinfo(dtype)
    low, high = ~(x > float(limits.min)), x >= float(limits.max)
    inside = np.where(low | high, 0, x).astype(dtype)
    return np.where(high, dtype.type(limits.max), np.where(low & (x == x), limits.min, inside))[()]


@rule("bitcast_convert_type")
def _bitcast(types: Types, new_dtype: np.dtype) -> Kernel | None:
    alike = types.first.dtype.itemsize == types.dtype.itemsize
    return (lambda x: x.view(types.dtype)) if alike else None


def total_order(x: Any) -> Any:
    """Integers in the order of these floats, with -0 below 0, and NaN at the end of its sign."""
    if x.dtype.kind != "f":
        return x
    bits = x.view(f"i{x.dtype.itemsize}")
    return np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


for _name in ("le", "lt"):
    _compare = getattr(operator, _name)
    rule(f"{_name}_to")(
        _always(lambda a, b, compare=_compare: compare(total_order(a), total_order(b)), "biuf")
    )
