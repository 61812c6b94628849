"""Code that works on JAX's arrays one operation at a time, run as one program instead."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from ..base.arrays import is_traced
from ..base.pytrees import Data
from ..base.tracing import Traced, trace
from .programs import interpretable

T = TypeVar("T")


def in_one_program(function: Callable[[], T]) -> T | None:
    """`function()`, with all its work on JAX's arrays as one program.

    An array that it only hands on is not copied. None if it has captured a tracer.
    """
    returned: list[Any] = []

    def staged() -> list[Data]:
        returned.extend(jax.tree.flatten(function()))
        return [leaf for leaf in returned[0] if is_traced(leaf)]

    traced = trace(staged)
    if is_traced(traced):
        return None
    found = iter(_outputs(traced))
    leaves = [next(found) if is_traced(leaf) else leaf for leaf in returned[0]]
    return jax.tree.unflatten(returned[1], leaves)


@interpretable
def _outputs(traced: Traced) -> list[Data]:
    return jax.core.eval_jaxpr(traced.program.jaxpr, [], *traced.captured)
