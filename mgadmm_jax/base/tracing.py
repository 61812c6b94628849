"""Users' callables as pytrees, so that they are never stale and seldom recompiled.

A callable is traced afresh at every solve. What it captures, arrays and floats alike, becomes
data. What is left is compared by structure, so an equal program finds the earlier compilation.
"""

import dataclasses
import traceback
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .fingerprint import fingerprint, is_library_code
from .meshes import NO_AXES, Axes, as_traced, axes_of, retyped
from .pytrees import Data, Shape, Tree, full_precision, pytree, static


class Program:
    """A jaxpr without constants that is hashed and compared by what it computes."""

    def __init__(self, jaxpr: core.Jaxpr, arguments: int) -> None:
        self.jaxpr = jaxpr
        self._key = fingerprint(jaxpr, arguments)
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
        return as_traced(self.program.jaxpr, [*self.captured, *jax.tree.leaves(args)])


class _Flattening:
    """Makes one list of equations, whose floats and captured arrays are all inputs."""

    def __init__(self) -> None:
        self.variables: list[Any] = []
        self.values: list[Data] = []
        self.arrays: list[Data] = []  # the values that are not mere literals
        self.equations: list[Any] = []

    def splice(self, closed: Any, inputs: list[Any]) -> list[Any]:
        """Add a closed jaxpr, with the user's own jitted functions inlined. Gives its outputs."""
        jaxpr = closed.jaxpr
        names = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
            names[variable] = self._input(variable.aval, value)
            self.arrays.append(self.values[-1])

        def renamed(atom: Any) -> Any:
            if not isinstance(atom, core.Literal):
                return names[atom]
            aval: Any = atom.aval
            hoisted = aval.dtype.kind in "fc"
            return self._input(aval, np.asarray(atom.val, aval.dtype)) if hoisted else atom

        for eqn in jaxpr.eqns:
            given = list(map(renamed, eqn.invars))
            if eqn.primitive.name == "jit" and not is_library_code(eqn.params["jaxpr"]):
                outputs = self.splice(eqn.params["jaxpr"], given)
            else:
                outputs = [core.Var(variable.aval) for variable in eqn.outvars]
                self.equations.append(eqn.replace(invars=given, outvars=outputs))
            names.update(zip(eqn.outvars, outputs, strict=True))
        return list(map(renamed, jaxpr.outvars))

    def _input(self, aval: Any, value: Data) -> Any:
        self.variables.append(core.Var(aval))
        self.values.append(value if isinstance(value, jax.Array) else np.asarray(value))
        return self.variables[-1]


@full_precision
def _flattened(function: Callable[..., Any], *examples: Tree) -> tuple[core.Jaxpr, _Flattening]:
    # The new lambda defeats JAX's own cache, which would hand back a stale trace.
    closed, flat = jax.make_jaxpr(lambda *args: function(*args))(*examples), _Flattening()
    outputs = flat.splice(closed, list(closed.jaxpr.invars))
    inputs = [*flat.variables, *closed.jaxpr.invars]
    return closed.jaxpr.replace(
        constvars=[], invars=inputs, outvars=outputs, eqns=flat.equations
    ), flat


@full_precision
def trace(function: Callable[..., Any], *examples: Tree) -> Traced:
    """Trace `function` on abstract `examples`."""
    jaxpr, flat = _flattened(function, *examples)
    return Traced(tuple(flat.values), Program(jaxpr, len(jax.tree.leaves(examples))))


_SPARSE_ADVICE = (
    "it closes over a SciPy sparse matrix. Pass that as an argument, as in "
    "smooth.Function(lambda x, F: loss(F @ x), F)"
)


def _arose_in_scipy_sparse(error: Exception) -> bool:
    frames = traceback.walk_tb(error.__traceback__)
    return any(
        frame.f_globals.get("__name__", "").startswith("scipy.sparse") for frame, _ in frames
    )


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
                value = jnp.asarray(function(x))
            except (TypeError, ValueError) as error:
                cause = _SPARSE_ADVICE if _arose_in_scipy_sparse(error) else error
                raise TypeError(
                    f"{name} cannot be traced by JAX on a variable of shape {shape}: {cause}"
                ) from error
            if value.size != 1:
                raise ValueError(f"{name} must return a scalar, but returns shape {value.shape}")
            if jnp.iscomplexobj(value):
                raise TypeError(f"{name} must return a real number, but returns a complex one")
            return value.reshape(()).astype(jax.tree.leaves(x)[0].dtype)

        return cls(checked, (shape,))

    def traced(self, dtype: np.dtype, axes: Axes = NO_AXES) -> Traced:
        """The traced callable, for arguments that vary along these axes of a `shard_map`."""
        return trace(lambda *args: self.function(*retyped(args, axes)), *self._examples(dtype))

    def survey(self, dtype: np.dtype) -> tuple[list[Data], Axes]:
        """The arrays that it closes over, and the axes along which they make its result vary."""
        jaxpr, flat = _flattened(self.function, *self._examples(dtype))
        return flat.arrays, axes_of(jaxpr.outvars[0].aval)

    def _examples(self, dtype: np.dtype) -> list[Tree]:
        def example(shape: Any) -> Tree:
            if isinstance(shape, list):
                return tuple(map(example, shape))
            return jax.ShapeDtypeStruct(shape, dtype)

        return list(map(example, self.shapes))
