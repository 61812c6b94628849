"""One traced program for each platform, of which only the likely one is traced in advance.

A traced array does not show its device. That is known when the program is lowered.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.extend import core
from jax.interpreters import batching, mlir

from .arrays import x64_is_on
from .pytrees import Array, Tree, full_precision

T = TypeVar("T")


def by_platform(
    on_cpu: bool, likely: Callable[[Tree], T], other: Callable[[Tree], T], data: Tree
) -> T:
    """`likely(data)` if the program runs on a CPU just when `on_cpu`, and else `other(data)`.

    Both give the same types, capture no tracer, and are not differentiated.
    """
    staged, (leaves, structure), x64 = jax.jit(likely), jax.tree.flatten(data), x64_is_on()
    traced = staged.trace(data)
    returned, types = jax.tree.structure(traced.out_info), tuple(traced.jaxpr.out_avals)

    @full_precision
    def flat(*leaves: Array) -> list[Array]:
        with jax.enable_x64(x64):
            return jax.tree.leaves(other(jax.tree.unflatten(structure, leaves)))

    def later() -> T:
        return jax.tree.unflatten(returned, _deferred.bind(*leaves, function=flat, types=types))

    now = functools.partial(staged, data)
    return jax.lax.platform_dependent(
        cpu=now if on_cpu else later, default=later if on_cpu else now
    )


def _lowered(context: Any, *operands: Any, function: Callable[..., Any], types: tuple) -> Any:
    return mlir.lower_fun(function)(context, *operands)


def _batched(
    axis: Any, leaves: Sequence[Array], places: Sequence[Any], function: Any, types: tuple
) -> tuple[list[Array], list[Any]]:
    if all(place is None for place in places):
        return _deferred.bind(*leaves, function=function, types=types), [None] * len(types)
    types = tuple(core.unmapped_aval(axis.size, 0, own, axis.explicit_mesh_axis) for own in types)
    mapped = jax.vmap(function, tuple(places))
    return _deferred.bind(*leaves, function=mapped, types=types), [0] * len(types)


_deferred = core.Primitive("mgadmm_deferred")
_deferred.multiple_results = True
_deferred.def_abstract_eval(lambda *_, function, types: types)
mlir.register_lowering(_deferred, _lowered)
batching.fancy_primitive_batchers[_deferred] = _batched
