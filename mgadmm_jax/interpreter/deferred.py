"""`vmap` and `grad` without `jit`, and without a wait for the compiler.

A call is one primitive. Each transformation binds the transformed function in turn, so what finally
meets concrete arrays is one whole program. A `Runner` interprets that until compiling pays.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Generic, TypeVar

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from ..base.batching import is_staged
from ..base.device import profile_of
from ..base.pytrees import Array, Tree, full_precision
from .programs import Runner

T = TypeVar("T")

MOST_STRUCTURES = 64  # of one function's arguments


def can_defer(arguments: Tree) -> bool:
    """Whether no `jit` encloses the call, and the data is for a CPU and on no mesh."""
    arrays = (leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array))
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    return (
        all(mesh.empty for mesh in meshes) and profile_of(arguments).interprets and not is_staged()
    )


@dataclasses.dataclass(eq=False)
class _Function:
    """A function of arrays. It keeps its transformations, so that their programs are reused."""

    body: Callable[..., Sequence[Array]]
    compile: bool | None
    differentiable: bool
    returns: Any = None  # the structure of the user's result, once that has been traced
    result_types: dict[tuple, Sequence] = dataclasses.field(default_factory=dict)
    _derived: dict[Hashable, "_Function"] = dataclasses.field(default_factory=dict)

    __name__ = "deferred"

    def __call__(self, *arrays: Array) -> Sequence[Array]:
        return self.body(*arrays)

    def derived(self, key: Hashable, body: Callable[..., Sequence[Array]]) -> "_Function":
        return self._derived.setdefault(key, _Function(body, self.compile, self.differentiable))


class Deferred(Generic[T]):
    """Like `jax.jit(function)` where `can_defer`. Keyword arguments are static.

    A derivative evaluates the function again. So a costly part that has none, such as a loop,
    should be a call of its own that is not `differentiable`.
    """

    def __init__(self, function: Callable[..., T], differentiable: bool = True) -> None:
        @functools.lru_cache(MOST_STRUCTURES)
        def flat(structure: Any, compile: bool | None, **static: Hashable) -> _Function:
            def body(*arrays: Array) -> list[Array]:
                found = function(*structure.unflatten(arrays), **static)
                leaves, own.returns = jax.tree.flatten(found)
                return leaves

            own = _Function(full_precision(body), compile, differentiable)
            return own

        self._flat = flat

    def __call__(self, *arguments: Tree, compile: bool | None = None, **static: Hashable) -> T:
        leaves, structure = jax.tree.flatten(arguments)
        function = self._flat(structure, compile, **static)
        found = _call.bind(*leaves, function=function)
        return function.returns.unflatten(found)


def _evaluated(*arrays: Array, function: _Function) -> Sequence[Array]:
    found = Runner(*arrays, compile=function.compile)(function, whole=True)
    return jax.device_put(list(found))


def _types(avals: Sequence[Any]) -> tuple:
    return tuple(jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals)


def _result_types(*avals: Any, function: _Function) -> Sequence[Any]:
    if (types := _types(avals)) not in function.result_types:
        function.result_types[types] = jax.eval_shape(function.body, *types)
    return [jax.core.ShapedArray(own.shape, own.dtype) for own in function.result_types[types]]


def _batched(
    arrays: Sequence[Array], places: Sequence[Any], function: _Function
) -> tuple[Sequence[Array], list[Any]]:
    mapped = function.derived(("vmap", *places), jax.vmap(function.body, tuple(places)))
    found = _call.bind(*arrays, function=mapped)
    return found, [0] * len(found)


def _merged(chosen: Sequence[bool], own: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    """`others`, with the next of `own` in each chosen place."""
    left = iter(own)
    return [next(left) if wanted else other for wanted, other in zip(chosen, others, strict=True)]


def _picked(chosen: Sequence[bool], items: Sequence[Any]) -> list[Any]:
    return [item for wanted, item in zip(chosen, items, strict=True) if wanted]


def _differentiated(
    arrays: Sequence[Array], tangents: Sequence[Any], function: _Function
) -> tuple[Sequence[Array], list[Any]]:
    found, count = _call.bind(*arrays, function=function), len(arrays)
    zeros = [ad.Zero(jax.typeof(array).to_tangent_aval()) for array in found]
    moving = tuple(not isinstance(tangent, ad.Zero) for tangent in tangents)
    if not (function.differentiable and any(moving)):
        return found, zeros
    inexact = [array.dtype.kind in "fc" for array in found]

    def slopes(*both: Array) -> Sequence[Array]:
        def of_moving(*own: Array) -> list[Array]:
            return _picked(inexact, function(*_merged(moving, own, both[:count])))

        return jax.jvp(of_moving, _picked(moving, both[:count]), list(both[count:]))[1]

    derivative = function.derived(("jvp", moving), slopes)
    given = [*arrays, *_picked(moving, tangents)]
    # Reverse mode asks for these types, and would trace the function in vain.
    derivative.result_types[_types(list(map(jax.typeof, given)))] = _types(_picked(inexact, found))
    return found, _merged(inexact, _call.bind(*given, function=derivative), zeros)


def _transposed(cotangents: Sequence[Any], *arrays: Any, function: _Function) -> list[Any]:
    linear = tuple(map(ad.is_undefined_primal, arrays))
    used = tuple(not isinstance(cotangent, ad.Zero) for cotangent in cotangents)
    known, types = [not own for own in linear], _types([a.aval for a in _picked(linear, arrays)])
    blank, count = [None] * len(arrays), sum(known)
    if not any(used):
        return blank

    def transposed(*both: Array) -> Sequence[Array]:
        def of_linear(*own: Array) -> list[Array]:
            return _picked(
                used, function(*_merged(linear, own, _merged(known, both[:count], blank)))
            )

        return jax.linear_transpose(of_linear, *types)(list(both[count:]))

    transpose = function.derived(("transpose", linear, used, types), transposed)
    given = *_picked(known, arrays), *_picked(used, cotangents)
    return _merged(linear, _call.bind(*given, function=transpose), blank)


_call = core.Primitive("mgadmm_call")
_call.multiple_results = True
_call.def_impl(_evaluated)
_call.def_abstract_eval(_result_types)
mlir.register_lowering(_call, mlir.lower_fun(lambda *arrays, function: function(*arrays)))
batching.primitive_batchers[_call] = _batched
ad.primitive_jvps[_call] = _differentiated
ad.primitive_transposes[_call] = _transposed
