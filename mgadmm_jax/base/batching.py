"""Decisions that a whole `vmap` batch takes together.

Under `vmap`, a `cond` on a batched predicate runs both branches, and a `while_loop` on one selects
over its whole carry at every trip. Reducing the predicate over the batch avoids both.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.extend.core import get_opaque_trace_state

from .pytrees import Array, Tree, select

T = TypeVar("T")

_last_answer: tuple[Any, bool] = None, False


@custom_vmap
def batch_max(values: Array) -> Array:
    """`values` itself; under `vmap`, the largest that any member of the batch has."""
    return values


@batch_max.def_vmap
def _reduce_over_batch(size: int, _batched: Any, values: Array) -> tuple[Array, bool]:
    if not size:
        return jnp.zeros(values.shape[1:], values.dtype), False
    return batch_max(jnp.max(values, axis=0)), False


def batch_min(values: Array) -> Array:
    """`values` itself; under `vmap`, the least that any member of the batch has."""
    return -batch_max(-values)


@custom_vmap
def batch_mean(values: Array) -> Array:
    """`values` itself; under `vmap`, their mean over the batch."""
    return values


@batch_mean.def_vmap
def _average_over_batch(_size: int, _batched: Any, values: Array) -> tuple[Array, bool]:
    return batch_mean(jnp.mean(values, axis=0)), False


def any_member(flags: Array) -> Array:
    """`flags` itself; under `vmap`, true wherever it is true for some member of the batch."""
    return batch_max(flags)


def when(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `condition` holds. A batch in which it holds for no member skips the work."""
    return jax.lax.cond(
        any_member(condition), lambda: select(condition, compute(), otherwise), lambda: otherwise
    )


def on_one_axis(function: Callable[..., Array]) -> Callable[..., Array]:
    """An elementwise function, which takes all axes of nested `vmap`s as one.

    A CPU vectorises the last axis alone, and that is short if it counts the cones of one problem.
    """
    alone = custom_vmap(function)

    @alone.def_vmap
    def _(size: int, batched: Any, *arguments: Tree) -> tuple[Array, bool]:
        whole = jax.tree.map(
            lambda a, own: a if own else jnp.broadcast_to(a, (size, *a.shape)),
            arguments,
            tuple(batched),
        )
        return alone(*jax.tree.map(jnp.ravel, whole)).reshape(jax.tree.leaves(whole)[0].shape), True

    return alone


def is_staged() -> bool:
    """Whether an enclosing `jit` or loop is recording, even if all our data is concrete."""
    global _last_answer
    state, (known, staged) = get_opaque_trace_state(), _last_answer
    if known is None or state != known:  # Finding out takes longer than a small solve.
        staged = isinstance(jax.device_put(np.False_), jax.core.Tracer)
        _last_answer = state, staged
    return staged
