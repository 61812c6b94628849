"""Code that works on JAX's arrays one operation at a time, run as one program instead."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from ..base.arrays import is_traced
from ..base.pytrees import Data, pytree, static
from ..base.tracing import Traced, trace
from .programs import interpretable

T = TypeVar("T")


@pytree
class Recording:
    """The result of a function, with its work on JAX's arrays still to be done."""

    traced: Traced
    finished: tuple[Data, ...]  # the leaves that it only hands on, and None for the others
    structure: Any = static()

    @classmethod
    def of(cls, function: Callable[[], Any]) -> "Recording":
        returned: list[Any] = []

        def staged() -> list[Data]:
            leaves, structure = jax.tree.flatten(function())
            returned.extend([tuple(None if is_traced(a) else a for a in leaves), structure])
            return [leaf for leaf in leaves if is_traced(leaf)]

        return cls(trace(staged), *returned)

    def result(self, evaluate: Callable[[Traced], list[Data]] | None = None) -> Any:
        found = iter((evaluate or _outputs)(self.traced))
        return self.structure.unflatten([next(found) if a is None else a for a in self.finished])


def in_one_program(function: Callable[[], T]) -> T | None:
    """`function()`, with all its work on JAX's arrays as one program.

    An array that it only hands on is not copied. None if it has captured a tracer.
    """
    recording = Recording.of(function)
    return None if is_traced(recording) else recording.result(_in_one_program)


def _outputs(traced: Traced) -> list[Data]:
    return jax.core.eval_jaxpr(traced.program.jaxpr, [], *traced.captured)


_in_one_program = interpretable(_outputs)
