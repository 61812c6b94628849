"""The table of rules, which give the NumPy function for an equation.

A rule takes the equation's types and then its parameters by name. So a parameter that a new JAX
adds makes the call fail, and the equation counts as one without a rule.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

# A kernel returns exactly the shapes and dtypes of its equation, and changes no argument.
Kernel: TypeAlias = Callable[..., Any]
Rule: TypeAlias = Callable[..., "Kernel | Staged | None"]

# These say how a compiler may work, and not what the result is.
_HINTS = frozenset(
    [
        "accuracy",
        "algorithm",
        "indices_are_sorted",
        "out_sharding",
        "precision",
        "sharding",
        "unique_indices",
        "weak_type",
    ]
)
RULES: dict[str, Rule] = {}


class NoRuleError(Exception):
    """The program holds an equation that NumPy is not known to compute as JAX does."""


@dataclasses.dataclass(frozen=True)
class Types:
    """The shapes and dtypes of an equation."""

    inputs: list[Any]
    outputs: list[Any]

    @property
    def first(self) -> Any:
        return self.inputs[0]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.outputs[0].shape

    @property
    def dtype(self) -> np.dtype:
        return self.outputs[0].dtype


@dataclasses.dataclass(frozen=True)
class Staged:
    """A kernel in two parts, of which a loop may need the first just once.

    `prepare` gets the inputs at these `places`. `finish` gets its result, and the other inputs.
    """

    places: tuple[int, ...]
    prepare: Kernel
    finish: Kernel


def rule(*names: str) -> Callable[[Rule], Rule]:
    """Registers a rule for the primitives of these names. It may decline by returning None."""

    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def kernel_for(name: str, types: Types, parameters: dict[str, Any]) -> Kernel | Staged:
    given = {k: v for k, v in parameters.items() if v is not None and k not in _HINTS}
    native = all(_is_native(own.dtype) for own in (*types.inputs, *types.outputs))
    try:
        kernel = RULES[name](types, **given) if native and name in RULES else None
    except (TypeError, AttributeError) as error:
        raise NoRuleError(f"{name}: {error}") from error
    if kernel is None:
        raise NoRuleError(name)
    return kernel


def _is_native(dtype: Any) -> bool:
    """Not so are bfloat16, narrow integers and random keys. A spelt-out byte order is no matter."""
    plain = isinstance(dtype, np.dtype) and dtype.isnative and dtype.kind in "biufc"
    return plain and np.dtype(dtype.type).isbuiltin == 1
