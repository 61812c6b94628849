"""Users' callables as pytrees, so that they are never stale and seldom recompiled.

A callable is traced afresh at every solve. What it captures, arrays and floats alike, becomes
data. What is left is compared by structure, so an equal program finds the earlier compilation.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .pytrees import Data, Shape, Tree, full_precision, pytree, static


class Program:
    """A jaxpr without constants that is hashed and compared by structure."""

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        self.jaxpr = jaxpr
        self._key = _fingerprint(jaxpr)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key


@pytree
class Traced:
    """A traced callable with one array result, and the values that it captured."""

    captured: tuple[Data, ...]
    program: Program = static()

    def __call__(self, *args: Tree) -> Any:
        given = [*self.captured, *jax.tree.leaves(args)]
        return jax.core.eval_jaxpr(self.program.jaxpr, [], *given)[0]


@full_precision
def trace(function: Callable[..., Any], *examples: Tree) -> tuple[Traced, list[Data]]:
    """Trace `function` on abstract `examples`. Also returns the arrays that it captured."""
    # The new lambda defeats JAX's own cache, which would hand back a stale trace.
    closed = jax.make_jaxpr(lambda *args: function(*args))(*examples)
    variables, values = list(closed.jaxpr.constvars), list(closed.consts)

    def hoist(atom: Any) -> Any:
        aval = atom.aval
        if not (isinstance(atom, core.Literal) and aval.dtype.kind == "f"):
            return atom
        variables.append(core.Var(aval))
        values.append(np.asarray(atom.val, aval.dtype))
        return variables[-1]

    equations = [eqn.replace(invars=[hoist(v) for v in eqn.invars]) for eqn in closed.jaxpr.eqns]
    jaxpr = closed.jaxpr.replace(
        constvars=[], invars=[*variables, *closed.jaxpr.invars], eqns=equations
    )
    values = [v if isinstance(v, jax.Array) else np.asarray(v) for v in values]
    return Traced(tuple(values), Program(jaxpr)), values[: len(closed.consts)]


def _fingerprint(jaxpr: core.Jaxpr) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return _describe(np.asarray(atom.val))
        return numbers.setdefault(atom, len(numbers)), atom.aval.str_short()

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    equations = tuple(
        (
            eqn.primitive.name,
            tuple(map(name, [*eqn.invars, *eqn.outvars])),
            tuple((key, _describe(value)) for key, value in sorted(eqn.params.items())),
        )
        for eqn in jaxpr.eqns
    )
    return inputs, equations, tuple(map(name, jaxpr.outvars))


def _describe(value: Any) -> Hashable:
    if isinstance(value, core.ClosedJaxpr):
        return _fingerprint(value.jaxpr), tuple(_describe(np.asarray(c)) for c in value.consts)
    if isinstance(value, core.Jaxpr):
        return _fingerprint(value)
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.str, value.tobytes()
    if isinstance(value, tuple | list):
        return tuple(map(_describe, value))
    if type(value).__name__ == "WrappedFun" or type(value).__name__ == "function":
        # Custom derivative rules are wrapped anew at each trace; their primal is compared.
        return type(value).__name__
    return value if isinstance(value, Hashable) else repr(value)


@dataclasses.dataclass(frozen=True)
class Pending:
    """A callable that waits to be traced until the precision is known."""

    function: Callable[..., Any]
    # One entry an argument: a shape, or a list of shapes for a tuple of blocks.
    shapes: tuple[Shape | list[Shape], ...]

    @classmethod
    def scalar(cls, name: str, function: Callable[..., Any], shape: Any) -> "Pending":
        """A function of one argument that must return one number."""

        def checked(x: Tree) -> Data:
            try:
                value = jnp.asarray(function(x), jax.tree.leaves(x)[0].dtype)
            except (TypeError, ValueError) as error:
                raise TypeError(
                    f"{name} cannot be traced by JAX on a variable of shape {shape}: {error}"
                ) from error
            if value.size != 1:
                raise ValueError(f"{name} must return a scalar, but returns shape {value.shape}")
            return value.reshape(())

        return cls(checked, (shape,))

    def traced(self, dtype: np.dtype) -> tuple[Traced, list[Data]]:
        def example(shape: Any) -> Tree:
            if isinstance(shape, list):
                return tuple(map(example, shape))
            return jax.ShapeDtypeStruct(shape, dtype)

        return trace(self.function, *map(example, self.shapes))
