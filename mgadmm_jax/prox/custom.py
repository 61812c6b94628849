"""The user's own prox terms, and the reading of anything that stands for one."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from ..base.pytrees import Array, Data, Shape, pytree, static
from ..base.reader import Reader
from ..base.tracing import Pending
from .algebra import as_term
from .term import ProxTerm, Zero


@pytree
class _TracedTerm(ProxTerm):
    """A `Custom` term once read. Its callables are leaves, so what they capture becomes data."""

    value_of: Any
    prox_of: Any
    shape: Shape = static()
    elementwise: bool = static()

    @property
    def separable(self) -> bool:
        return self.elementwise

    def value(self, x: Array) -> Array:
        return self.value_of(x)

    def cost(self, x: Array, subgradient: Array) -> Array:
        # An indicator may reject its own projection by a rounding error.
        value = self.value(x)
        return jnp.where(jnp.isposinf(value), 0, value)

    def kernel(self, v: Array, step: Array) -> Array:
        step = jnp.broadcast_to(step, self.shape) if self.elementwise else jnp.mean(step)
        return self.prox_of(v, step.astype(v.dtype))


@pytree
class Custom(ProxTerm):
    """Your own term, from its value `fn(x)` and its proximal map `prox_fn(v, step)`.

    Say `elementwise=True` if `prox_fn` takes a step for each entry; scaling can then do more.
    Any object with `__call__` and `prox` methods serves as well, with an optional attribute
    `separable`. `mgadmm_jax.check_problem` tests that the two agree.

    >>> half_square = Custom(lambda x: x @ x / 2, lambda v, step: v / (1 + step))
    >>> half_square.prox([4.0], 1.0).tolist()
    [2.0]
    """

    fn: Callable[[Array], Data] = static()
    prox_fn: Callable[[Array, Array], Array] = static()
    elementwise: bool = static(default=False)

    @property
    def separable(self) -> bool:
        return self.elementwise

    def variable_shape(self) -> None:
        return None

    def checked(self, reader: Reader, name: str, shape: Shape) -> ProxTerm:
        def prox(v: Array, step: Array) -> Array:
            x = jnp.asarray(self.prox_fn(v, step), v.dtype)
            if x.shape != shape:
                raise ValueError(f"{name}'s prox returns shape {x.shape} for v of shape {shape}")
            return x

        step_shape = shape if self.elementwise else ()
        value_of = Pending.scalar(name, self.fn, shape)
        return _TracedTerm(value_of, Pending(prox, (shape, step_shape)), shape, self.elementwise)

    def value(self, x: Array) -> Array:
        return self.fn(x)

    def kernel(self, v: Array, step: Array) -> Array:
        return self.prox_fn(v, step)


as_term.register(ProxTerm, lambda term, name: term)
as_term.register(type(None), lambda term, name: Zero())


@as_term.register(Callable)  # type: ignore[call-overload]
def _from_object(term: Any, name: str) -> ProxTerm:
    if isinstance(term, type):
        raise TypeError(f"{name} is a class; write {term.__name__}() to make a term")
    if hasattr(term, "majorize"):
        raise TypeError(f"{name} must have a prox, but is a smooth term; pass that as f or g")
    if not hasattr(term, "prox"):
        return as_term.dispatch(object)(term, name)
    return Custom(term, term.prox, bool(getattr(term, "separable", False)))


def read_prox(reader: Reader, name: str, term: Any, shape: Shape) -> ProxTerm:
    """Read anything that stands for p or q."""
    return as_term(term, name).checked(reader, name, shape)
